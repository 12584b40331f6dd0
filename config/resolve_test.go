package config

import (
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/test/testenv"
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
		"redis-uri: x":                     `unknown key "redis-uri"; did you mean "redis-url"?`,
		"on-store-error: alow":             `TOLLGATE_ON_STORE_ERROR (or on-store-error in the settings file): unknown value "alow"; did you mean "allow"?`,
		"drain-delay: 5":                   `"5" is not a duration with a unit`,
		"shadow-mode: maybe":               `"maybe" is not true or false`,
		"log-level: loud":                  `"loud" is not debug, info, warn or error`,
		"max-buckets: 5M":                  `"5M" is not a whole number`,
		"max-held: '99999999999999999999'": "is out of range",
		"trace-ratio: 10%":                 `"10%" is not a number`,
		"xds-node-metadata: {zone: a}":     "xds-node-metadata takes text",
		"- rules":                          "it must hold flag names",
		"rules: caf\xE9":                   "save it as UTF-8",
		"[":                                "settings file",
	} {
		if _, err := resolve(t, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", file, err)
		}
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	t.Setenv("TOLLGATE_MAX_HELD", " 7\r")
	s, err := resolve(t, "shadow-mode: no\nquota-mode: On", "--log-level", "WARNING", "--merge-domains=yes", "--debug-routes")
	testenv.Must(t, err)
	if s.Answers.Shadow || !s.QuotaMode || s.LogLevel != slog.LevelWarn || !s.MergeDomains || !s.DebugRoutes || s.MaxHeld != 7 {
		t.Errorf("got %+v", s)
	}
}

func TestSettingsFilesOfEachFormat(t *testing.T) {
	for name, text := range map[string]string{"s.yaml": "rules: r\r\n", "s.TOML": "rules = 'r'\r\n", "s.json": "{\"rules\": \"r\"}\r\n"} {
		path := filepath.Join(t.TempDir(), name)
		if s, err := resolve(t, "", "--config", testenv.WriteFile(t, path, "\uFEFF"+text)); err != nil || s.Rules != "r" {
			t.Errorf("%s with a byte-order mark gave %q, %v", name, s.Rules, err)
		}
		if _, err := resolve(t, "", "--config", testenv.WriteFile(t, path, text+"@")); err == nil || !strings.Contains(err.Error(), "line 2") {
			t.Errorf("%s with a stray character gave %v", name, err)
		}
	}
}

func TestUnknownVariablesWarn(t *testing.T) {
	const unknown = "an unknown variable is ignored"
	for entry, want := range map[string]string{
		"TOLLGATE_REDIS_ULR=redis://:secret@r": "did you mean TOLLGATE_REDIS_URL?", "tollgate_rules=secret": "did you mean TOLLGATE_RULES?",
		"TOLLGATE_GRPC_PORT=8081": unknown, "TOLLGATE_PORT=8081": unknown, "TOLLGATE_ZZZ=secret": unknown, "TOLLGATE_REDIS_URL=": "an empty variable is ignored",
		"TOLLGATE_RULES=r": "", "TOLLGATE_SERVICE_HOST=10.0.0.1": "", "TOLLGATE_SERVICE_PORT=8081": "", "TOLLGATE_SERVICE_PORT_HTTP_ADMIN=1": "",
		"TOLLGATE_PORT=tcp://10.0.0.1:8081": "", "TOLLGATE_PORT_8081_TCP=tcp://10.0.0.1:8081": "", "TOLLGATE_PORT_8081_TCP_ADDR=10.0.0.1": "",
		"TOLLGATE_REDIS_PORT=tcp://10.0.0.1:6379": "", "TOLLGATE_REDIS_HA_SERVICE_HOST=10.0.0.1": "", "TOLLGATE_STATSD_PORT_9125_UDP_PROTO=udp": "",
	} {
		name, value, _ := strings.Cut(entry, "=")
		t.Run(name, func(t *testing.T) {
			t.Setenv(name, value)
			var output strings.Builder
			s, flags := DefaultSettings(), pflag.NewFlagSet("", pflag.ContinueOnError)
			s.AddServeFlags(flags)
			AddSettingsFileFlag(flags)
			flags.SetOutput(&output)
			testenv.Must(t, Resolve(flags))
			got := output.String()
			if strings.Contains(got, "variable="+name+"\n") != (want != "") || !strings.Contains(got, want) || strings.Contains(got, "secret") {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}
