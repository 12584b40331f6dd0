package test

import (
	"flag"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

var updateExamples = flag.Bool("update-examples", false, "write the examples' generated Envoy configs again")

// standIn finds the listener that an example has in place of a backend. It is the last.
var standIn = regexp.MustCompile(`(?ms)^    # Stands in for .*?^  clusters:\n`)

func TestGeneratedExamplesAreCurrent(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"concurrency", "heavy-search", "plans", "smoothing", "token-budget"} {
		printed, err := exec.Command(binary(t, "tollgate", false), "envoy", "--rules", example("envoy", name, "rules.yaml")).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", name, err, printed)
		}

		// Only the request to try and the stand-in are written by hand.
		path := example("envoy", name, "envoy.yaml")
		have := testenv.ReadFile(t, path)
		requestToTry, _, _ := strings.Cut(have, "\n")
		want := requestToTry + "\n#\n" + strings.Replace(string(printed), "\n  clusters:\n", "\n\n"+standIn.FindString(have), 1)

		if *updateExamples {
			testenv.WriteFile(t, path, want)
		} else if have != want {
			t.Errorf("%s is out of date; run go test ./test -run GeneratedExamples -update-examples", path)
		}
	}
}

func TestCheckFindsNoFaultInTheExamplesOnTheOldestEnvoy(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"", "concurrency", "degrade", "heavy-search", "login", "plans", "smoothing", "token-budget"} {
		status, output := run(t, "check", example("envoy", name, "rules.yaml"), "--strict",
			"--envoy", example("envoy", name, "envoy.yaml"), "--envoy-version", testenv.OldestEnvoy)
		if status != 0 {
			t.Errorf("the example %q has faults:\n%s", name, output)
		}
	}
}
