package test

import (
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// collectLicenses runs a module's copy of the script.
func collectLicenses(t *testing.T, module string) (dir, output string, err error) {
	dir = filepath.Join(t.TempDir(), "licenses")
	printed, err := exec.Command("bash", filepath.Join(module, ".ci", "licenses"), dir).CombinedOutput()
	return dir, string(printed), err
}

func TestEveryLinkedModuleHasItsLicense(t *testing.T) {
	t.Parallel()
	dir, output, err := collectLicenses(t, testenv.Root())
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	// The linker's own list does not depend on how the script finds modules.
	for _, program := range []string{"tollgate", "ratelimit"} {
		info, err := buildinfo.ReadFile(binary(t, program, false))
		testenv.Must(t, err)
		for _, module := range info.Deps {
			found, _ := filepath.Glob(filepath.Join(dir, module.Path, "[LlC][IiO][CcP]*"))
			if len(found) == 0 {
				t.Errorf("%s links %s, whose licence is missing", program, module.Path)
			}
		}
	}
	for _, file := range []string{
		"go/LICENSE",
		"go/src/vendor/golang.org/x/text/LICENSE",
		"google.golang.org/grpc/NOTICE.txt",
		"github.com/prometheus/client_golang/internal/github.com/golang/gddo/LICENSE",
	} {
		equal(t, file+" being empty", testenv.ReadFile(t, dir, file) == "", false)
	}
}

func TestAModuleWithoutALicenseStopsARelease(t *testing.T) {
	t.Parallel()
	module := t.TempDir()
	write := func(name, text string) {
		path := filepath.Join(module, name)
		testenv.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		testenv.WriteFile(t, path, text)
	}
	write(".ci/licenses", testenv.ReadFile(t, testenv.Root(), ".ci", "licenses"))
	write("go.mod", "module example.com/own\ngo 1.26\nrequire example.com/lib v1.0.0\nreplace example.com/lib => ./lib\n")
	write("cmd/own/main.go", "package main\nimport _ \"embed\"\n//go:embed fonts/a.woff\nvar font string\n")
	write("cmd/own/fonts/a.woff", "a font")
	write("cmd/own/fonts/LICENSE", "the font's terms")
	write("cmd/own/main_darwin.go", "package main\nimport _ \"example.com/lib\"\n")
	write("lib/go.mod", "module example.com/lib\n")
	write("lib/license.go", "package lib\n")
	write("lib/NOTICE", "a notice is no licence")

	_, output, err := collectLicenses(t, module)
	equal(t, "the script failing", err != nil, true)
	contains(t, output, "example.com/lib has no licence")

	write("lib/COPYING", "the library's terms")
	dir, _, err := collectLicenses(t, module)
	testenv.Must(t, err)
	equal(t, "the library's licence", testenv.ReadFile(t, dir, "example.com/lib/COPYING"), "the library's terms")
	equal(t, "the font's", testenv.ReadFile(t, dir, "example.com/own/cmd/own/fonts/LICENSE"), "the font's terms")
}

func TestArchivesAndImagesAreGivenTheLicenses(t *testing.T) {
	t.Parallel()
	contains(t, testenv.ReadFile(t, testenv.Root(), ".goreleaser.yaml"), "- .ci/licenses licenses\n", "      - licenses\n", "extra_files: [licenses]")
	dockerfile := testenv.ReadFile(t, testenv.Root(), "Dockerfile")
	contains(t, dockerfile, "RUN .ci/licenses /licenses\n")
	equal(t, "the images with licences", strings.Count(dockerfile, "COPY --from=programs /licenses/ /licenses/"), strings.Count(dockerfile, "\nENTRYPOINT"))
}
