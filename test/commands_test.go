package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAMissingOrUnknownCommandFails(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"":                      "tollgate needs a command",
		"--config /dev/null":    "tollgate needs a command",
		"consumer":              "tollgate consumer needs a command",
		"group":                 "tollgate group needs a command",
		"policy":                "tollgate policy needs a command",
		"completion":            "tollgate completion needs a command",
		"nope":                  `unknown command "nope"`,
		"nope --help":           `unknown command "nope"`,
		"-- serve":              `unknown command "serve"`,
		"sh -c /bin/ratelimit":  `unknown command "sh"`,
		"completion tcsh":       `unknown command "tcsh"`,
		"completion bash extra": `unknown command "extra"`,
		"consumer lst":          "list?",
		"consumer nope --help":  `unknown command "nope"`,
		"policy exprot":         "did you mean export?",
		"help nope":             `unknown command "nope"`,
		"help consumer nope":    `unknown command "nope" for "tollgate consumer"`,
		"help serve nope":       `unknown command "nope" for "tollgate serve"`,
	} {
		status, output := run(t, strings.Fields(args)...)
		equal(t, "the status of tollgate "+args, status, 1)
		contains(t, output, want)
	}
}

func TestHelpAndVersionSucceed(t *testing.T) {
	t.Parallel()
	_, version := run(t, "version")
	for args, want := range map[string]string{
		"--version":          version,
		"help":               "Available Commands",
		"--help":             "Available Commands",
		"consumer --help":    "tollgate consumer [command]",
		"help consumer set":  "--override",
		"check a.yaml -h":    "tollgate check PATH",
		"completion bash":    "__start_tollgate",
		"__complete help co": "consumer",
	} {
		status, output := run(t, strings.Fields(args)...)
		equal(t, "the status of tollgate "+args, status, 0)
		contains(t, output, want)
	}
}

func TestTheDropInsPathAsACommandStartsIt(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(binary(t, "tollgate", false), "/bin/ratelimit", "--ignored")
	cmd.Env = []string{"BACKEND_TYPE=nope"} // only the drop-in reads this
	output, _ := cmd.CombinedOutput()
	contains(t, string(output), "BACKEND_TYPE")

	alone := filepath.Join(t.TempDir(), "tollgate")
	testenv.Must(t, os.Link(binary(t, "tollgate", false), alone))
	output, _ = exec.Command(alone, "/bin/ratelimit").CombinedOutput()
	contains(t, string(output), filepath.Join(filepath.Dir(alone), "ratelimit"), "no such file")
}
