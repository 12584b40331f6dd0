package manifests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// These mirror test/testenv. Importing it would tie this module's go.sum to the product's.

// tool finds a program, or skips the test, or fails it under CI=true.
func tool(t *testing.T, name string) string {
	t.Helper()
	installed, err := filepath.Abs("../../.tools/bin/" + name)
	must(t, err)
	for _, candidate := range []string{name, installed} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is required under CI=true; test/install gets it", name)
	}
	fmt.Fprintf(os.Stderr, "!!! SKIPPING %s: %s is not installed; test/install gets it\n", t.Name(), name)
	t.SkipNow()
	return ""
}

// run returns a program's standard output, or an error with all that it printed.
func run(program string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", filepath.Base(program), err, stdout, &stderr)
	}
	return string(stdout), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}
