package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// With SCREENSHOTS set to a directory, this leaves a picture of each page there.
func TestConsoleInChromium(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	rules, _ := plansExample(t)
	s := serve(t, rules, "--admin-token-file", testenv.WriteFile(t, filepath.Join(dir, "token"), "open sesame"),
		"--admin-read-token-file", testenv.WriteFile(t, filepath.Join(dir, "read-token"), "only looking"))

	runInChromium(t, "console_test.js", s, "RULES="+rules)
}

// runInChromium runs a script that drives the console of s, and fails the test if the script fails.
func runInChromium(t *testing.T, script string, s *service, env ...string) {
	t.Helper()
	playwright, err := filepath.EvalSymlinks(testenv.Tool(t, "playwright-core"))
	testenv.Must(t, err)
	cmd := exec.Command(testenv.Tool(t, "node"), script)
	cmd.Env = append(os.Environ(), "PLAYWRIGHT="+filepath.Dir(playwright), "CHROMIUM="+testenv.Tool(t, "chromium"),
		"CONSOLE=http://"+s.admin, "SERVICE=http://"+s.http)
	cmd.Env = append(cmd.Env, env...)
	equal(t, "the exit status", testenv.Start(t, cmd).Wait(), 0)
}
