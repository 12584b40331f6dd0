package test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// The console shows what callers really get, and does what it says. SCREENSHOTS works here too.
func TestConsoleAtTheSupportDesk(t *testing.T) {
	t.Parallel()
	// It is about noon in this zone, so no day ends while the test runs.
	zone := noonZone(t).String()
	rules := t.TempDir()
	for _, name := range []string{"edge.yaml", "llm.yaml", "shop.yaml"} {
		text := testenv.ReadFile(t, "testdata", "console", name)
		testenv.WriteFile(t, filepath.Join(rules, name), strings.ReplaceAll(text, "calendar: UTC", "calendar: "+zone))
	}
	s := serve(t, rules, "--admin-token-file", testenv.WriteFile(t, filepath.Join(t.TempDir(), "token"), "open sesame"))

	runInChromium(t, "console_desk_test.js", s, "ZONE="+zone)
}
