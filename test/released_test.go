package test

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A release is named by its commit.
type release string

const (
	firstRelease  release = "53653d2"
	secondRelease release = "b2d9941"
)

// file finds what a release had or wrote. None of these files may be rewritten.
func (r release) file(name ...string) string {
	return filepath.Join(testenv.Root(), "test", "testdata", "releases", string(r), filepath.Join(name...))
}

// lines returns the lines of one of a release's lists.
func (r release) lines(t *testing.T, name string) []string {
	return strings.Split(strings.TrimSpace(testenv.ReadFile(t, r.file(name))), "\n")
}

func forEachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Parallel()
	for _, r := range []release{firstRelease, secondRelease} {
		t.Run(string(r), func(t *testing.T) { test(t, r) })
	}
}

func TestOpensWhatTheFirstReleaseStored(t *testing.T) {
	for name, flags := range map[string]func(*testing.T) []string{
		"data directory": func(t *testing.T) []string {
			dir := t.TempDir()
			testenv.Must(t, os.CopyFS(dir, os.DirFS(firstRelease.file("data"))))
			return []string{"--data-dir", dir}
		},
		"redis": func(t *testing.T) []string {
			return []string{"--redis-url", testenv.StartRedis(t, "--dir", firstRelease.file()).URL(), "--store-timeout", "20s"}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, firstRelease.file("rules.yaml"), flags(t)...)
			equal(t, "the export", s.api(http.MethodGet, "policy", "").body, testenv.ReadFile(t, firstRelease.file("policy.json")))
			testenv.Eventually(t, "the estimated limit has 7 left", func() bool { return s.remaining("estimated=a") == 7 })
			for descriptor, left := range map[string]int{"bucket=a": 7, "log=a": 7, "user=müller/1": 17} {
				equal(t, "the calls left of "+descriptor, s.count(20, descriptor), left)
			}
		})
	}
}

func TestImportsTheFirstReleasesExport(t *testing.T) {
	t.Parallel()
	s := serve(t, firstRelease.file("rules.yaml"))
	s.print("policy", "import", firstRelease.file("policy.json"))
	equal(t, "the consumer's calls", s.count(25, "user=müller/1"), 20)
}

func TestLoadsReleasedExamples(t *testing.T) {
	counts := map[release]int{firstRelease: 7, secondRelease: 9}
	forEachRelease(t, func(t *testing.T, r release) {
		files, _ := filepath.Glob(r.file("examples", "*.yaml"))
		equal(t, "the number of examples", len(files), counts[r])
		for _, file := range files {
			status, output := run(t, "check", file)
			if status != 0 {
				t.Errorf("%s: %s", file, output)
			}
		}
	})
}

func TestKeepsReleasedFlags(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		for _, line := range r.lines(t, "flags.txt") {
			command, flags, _ := strings.Cut(line, ":")
			_, help := run(t, append(strings.Fields(command), "--help")...)
			contains(t, help, "tollgate "+command)
			for flag := range strings.FieldsSeq(flags) {
				// Another flag's description may name this one, so only the start of a line counts.
				if !regexp.MustCompile(`(?m)^  (-\w,|   ) ` + flag + ` `).MatchString(help) {
					t.Errorf("tollgate %s has lost %s", command, flag)
				}
			}
		}
	})
}

// Each flag of serve has a variable, and the log names any variable that has no flag.
func TestKeepsReleasedVariables(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		s := prepare(t, raceEnabled, r.file("rules.yaml"))
		for _, line := range r.lines(t, "flags.txt") {
			if flags, ok := strings.CutPrefix(line, "serve:"); ok {
				for flag := range strings.FieldsSeq(flags) {
					name := strings.ToUpper(strings.ReplaceAll(strings.TrimPrefix(flag, "--"), "-", "_"))
					s.env = append(s.env, "TOLLGATE_"+name+"=")
				}
			}
		}
		// The warnings are sorted, so this one is the last.
		s.env = append(s.env, "TOLLGATE_ZZZ=")
		logs(t, s.start(), "TOLLGATE_ZZZ")
		equal(t, "the number of unknown variables", strings.Count(s.Output(), "an unknown variable"), 1)
	})
}

// The drop-in shows that it reads a variable by refusing a malformed value.
func TestDropInKeepsReleasedVariables(t *testing.T) {
	t.Parallel()
	s := dropIn(t)
	names := secondRelease.lines(t, "dropin-variables.txt")
	// This does without launch, which would take the log level "panic" in a refusal for a crash.
	cmd := exec.Command(s.argv[0])
	cmd.Env = s.env
	for _, name := range names {
		cmd.Env = append(cmd.Env, name+"=?")
	}
	process := testenv.Start(t, cmd)
	testenv.Eventually(t, "the drop-in exits", process.Exited)
	for _, name := range names {
		contains(t, "\n"+process.Output(), "\n"+name+": ")
	}
}

// A line of metrics.txt is a name and, from the second release on, a type and labels.
func TestKeepsReleasedMetrics(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		s := serve(t, secondRelease.file("every-key.yaml"), "--redis-url", testenv.StartRedis(t).URL())
		// Some metrics have no series until a formula fails, a caller is banned or a call matches no rule.
		s.call("metered=a", "operation=matrix")
		s.count(5, "denied=a")
		s.call("unknown=a")
		exposition := get(t, "http://"+s.http+"/metrics").body
		for _, line := range r.lines(t, "metrics.txt") {
			name, rest, _ := strings.Cut(line, " ")
			kind, labels, _ := strings.Cut(rest, " ")
			contains(t, exposition, "# TYPE "+name+" "+kind)
			for label := range strings.FieldsSeq(labels) {
				if !regexp.MustCompile(`(?m)^` + name + `(_count)?\{(.*,)?` + label + `="`).MatchString(exposition) {
					t.Errorf("%s has lost the label %s", name, label)
				}
			}
		}
	})
}

func TestKeepsReleasedRoutes(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		s := serve(t, r.file("rules.yaml"))
		var api struct {
			Paths map[string]map[string]json.RawMessage
		}
		testenv.Must(t, json.Unmarshal([]byte(s.api(http.MethodGet, "openapi.json", "").body), &api))
		for _, route := range r.lines(t, "routes.txt") {
			method, path, _ := strings.Cut(route, " ")
			if api.Paths[path][strings.ToLower(method)] == nil {
				t.Errorf("the route %s is gone", route)
			}
		}
	})
}

// A line of metadata.txt is a call and the metadata of its answer. Later releases may add keys.
func TestKeepsReleasedMetadata(t *testing.T) {
	t.Parallel()
	s := serve(t, secondRelease.file("every-key.yaml"))
	// Each receipt is different, so only its version is compared.
	receipt := regexp.MustCompile(`r1\.[\w-]+`)
	for _, line := range secondRelease.lines(t, "metadata.txt") {
		descriptor, recorded, _ := strings.Cut(line, ": ")
		var want map[string]json.RawMessage
		testenv.Must(t, json.Unmarshal([]byte(recorded), &want))
		metadata := s.call(descriptor).GetDynamicMetadata().AsMap()
		for key, value := range want {
			got, err := json.Marshal(metadata[key])
			testenv.Must(t, err)
			equal(t, key+" for "+descriptor, receipt.ReplaceAllString(string(got), "r1."), string(value))
		}
	}
}

// Replicas of different releases compare these versions, and the console warns if they
// differ. every-key.yaml is among the files, so this also holds each rule key to its meaning.
func TestReportsReleasedVersionsOfRules(t *testing.T) {
	t.Parallel()
	for _, line := range secondRelease.lines(t, "versions.txt") {
		words := strings.Fields(line)
		version := words[0]
		file := words[1]
		flags := words[2:]
		s := serve(t, secondRelease.file(file), flags...)
		replicas := s.api(http.MethodGet, "replicas", "").body
		if !strings.Contains(replicas, `"rules_version":"`+version+`"`) {
			t.Errorf("%s %v no longer has the version %s: %s", file, flags, version, replicas)
		}
		s.Kill()
	}
}
