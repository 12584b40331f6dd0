package config

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/internal/testenv"
)

func resolve(t *testing.T, file string, args ...string) (Settings, error) {
	s, flags := DefaultSettings(), pflag.NewFlagSet("", pflag.ContinueOnError)
	s.AddServeFlags(flags)
	AddSettingsFileFlag(flags)
	testenv.Must(t, flags.Parse(args))
	t.Setenv("TOLLGATE_CONFIG", testenv.WriteFile(t, filepath.Join(t.TempDir(), "settings"), file))
	err := Resolve(flags)
	return s, err
}

func TestFlagOverVariableOverFile(t *testing.T) {
	t.Setenv("TOLLGATE_RULES", "variable")
	t.Setenv("TOLLGATE_DATA_DIR", "variable")
	s, err := resolve(t, "rules: file\ndata-dir: file\ndrain_delay: 1s\nheaders: [ietf, x-ratelimit]\nmax-buckets: 2000000", "--rules", "flag")
	testenv.Must(t, err)
	if s.Rules != "flag" || s.DataDir != "variable" || s.DrainDelay != time.Second || s.MaxBuckets != 2_000_000 ||
		s.Answers.RetryAfter || !s.Answers.IETF || !s.Answers.XRateLimit || s.HTTPAddr != ":8080" {
		t.Errorf("got %+v", s)
	}
}

func TestBadSettingsNameTheirCause(t *testing.T) {
	for file, want := range map[string]string{
		"redis-uri: x":         `unknown key "redis-uri"; did you mean "redis-url"?`,
		"on-store-error: alow": `TOLLGATE_ON_STORE_ERROR (or on-store-error in the settings file): unknown value "alow"; did you mean "allow"?`,
		"drain-delay: 5":       "missing unit",
		"[":                    "settings file",
	} {
		if _, err := resolve(t, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", file, err)
		}
	}
}
