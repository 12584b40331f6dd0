package test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/internal/testenv"
)

// released finds what the first release had, or wrote after three calls to each limit
// of its rules.yaml. None of these files may be rewritten.
func released(name ...string) string {
	return filepath.Join(append([]string{testenv.Root(), "test", "testdata", "releases", "53653d2"}, name...)...)
}

func TestOpensWhatTheFirstReleaseStored(t *testing.T) {
	for name, flags := range map[string]func(*testing.T) []string{
		"data directory": func(t *testing.T) []string {
			dir := t.TempDir()
			testenv.Must(t, os.CopyFS(dir, os.DirFS(released("data"))))
			return []string{"--data-dir", dir}
		},
		"redis": func(t *testing.T) []string {
			return []string{"--redis-url", testenv.StartRedis(t, "--dir", released()).URL(), "--store-timeout", "20s"}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, released("rules.yaml"), flags(t)...)
			equal(t, "the export", s.api(http.MethodGet, "policy", "").body, testenv.ReadFile(t, released("policy.json")))
			testenv.Eventually(t, "the estimated limit has 7 left", func() bool { return s.remaining("estimated=a") == 7 })
			for descriptor, left := range map[string]int{"bucket=a": 7, "log=a": 7, "user=müller/1": 17} {
				equal(t, "the calls left of "+descriptor, s.count(20, descriptor), left)
			}
		})
	}
}

func TestImportsTheFirstReleasesExport(t *testing.T) {
	t.Parallel()
	s := serve(t, released("rules.yaml"))
	s.print("policy", "import", released("policy.json"))
	equal(t, "the consumer's calls", s.count(25, "user=müller/1"), 20)
}

func TestLoadsTheFirstReleasesExamples(t *testing.T) {
	t.Parallel()
	files, _ := filepath.Glob(released("examples", "*.yaml"))
	equal(t, "the number of examples", len(files), 7)
	for _, file := range files {
		if status, output := run(t, "check", file); status != 0 {
			t.Errorf("%s: %s", file, output)
		}
	}
}

func TestKeepsTheFirstReleasesFlagsMetricsAndRoutes(t *testing.T) {
	t.Parallel()
	for line := range strings.Lines(testenv.ReadFile(t, released("flags.txt"))) {
		command, flags, _ := strings.Cut(line, ":")
		_, help := run(t, append(strings.Fields(command), "--help")...)
		for flag := range strings.FieldsSeq(flags) {
			contains(t, help, flag+" ")
		}
	}

	s := serve(t, released("rules.yaml"), "--redis-url", testenv.StartRedis(t).URL())
	s.call("bucket=a")
	exposition := get(t, "http://"+s.http+"/metrics").body
	for metric := range strings.FieldsSeq(testenv.ReadFile(t, released("metrics.txt"))) {
		contains(t, exposition, "# TYPE "+metric+" ")
	}

	var api struct {
		Paths map[string]map[string]json.RawMessage
	}
	testenv.Must(t, json.Unmarshal([]byte(s.api(http.MethodGet, "openapi.json", "").body), &api))
	for line := range strings.Lines(testenv.ReadFile(t, released("routes.txt"))) {
		if route := strings.Fields(line); api.Paths[route[1]][strings.ToLower(route[0])] == nil {
			t.Errorf("the route %s is gone", route)
		}
	}
}
