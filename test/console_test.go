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
	playwright, err := filepath.EvalSymlinks(testenv.Tool(t, "playwright-core"))
	testenv.Must(t, err)
	dir := t.TempDir()
	rules, _ := plansExample(t)
	s := serve(t, rules, "--admin-token-file", testenv.WriteFile(t, filepath.Join(dir, "token"), "open sesame"),
		"--admin-read-token-file", testenv.WriteFile(t, filepath.Join(dir, "read-token"), "only looking"))

	cmd := exec.Command(testenv.Tool(t, "node"), "console_test.js")
	cmd.Env = append(os.Environ(), "PLAYWRIGHT="+filepath.Dir(playwright), "CHROMIUM="+testenv.Tool(t, "chromium"),
		"CONSOLE=http://"+s.admin, "SERVICE=http://"+s.http, "RULES="+rules)
	equal(t, "the exit status", testenv.Start(t, cmd).Wait(), 0)
}
