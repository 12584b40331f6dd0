package testenv

import (
	"os"
	"regexp"
	"testing"
)

// The versions of Envoy that test/install gets.
const (
	// OldestEnvoy is the least version that the docs claim.
	OldestEnvoy = "1.36.4"
	// MiddleEnvoy is the least version that can refund.
	MiddleEnvoy = "1.38.3"
	// NewestEnvoy runs every test that chooses no version.
	NewestEnvoy = "1.40.0"
)

// chosenEnvoy finds the version in the name of a subtest of OnEnvoy, or of one below it.
var chosenEnvoy = regexp.MustCompile(`/envoy-(\d+\.\d+\.\d+)`)

// OnEnvoy runs a subtest in which Envoy returns that version.
func OnEnvoy(t *testing.T, version string, test func(t *testing.T)) {
	t.Helper()
	t.Run("envoy-"+version, test)
}

// OnEnvoysFrom runs a test on the least version that it needs and on the newest, side by side.
func OnEnvoysFrom(t *testing.T, least string, test func(t *testing.T)) {
	t.Helper()
	for _, version := range []string{least, NewestEnvoy} {
		OnEnvoy(t, version, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

// EnvoyVersion returns the version that a test runs on. To try the tests on some other
// version, put envoy-VERSION on the PATH and set TEST_ENVOY to VERSION.
func EnvoyVersion(t testing.TB) string {
	if version := os.Getenv("TEST_ENVOY"); version != "" {
		return version
	}
	if match := chosenEnvoy.FindStringSubmatch(t.Name()); match != nil {
		return match[1]
	}
	return NewestEnvoy
}

// Envoy returns the path of the Envoy that a test runs on.
func Envoy(t testing.TB) string {
	t.Helper()
	return Tool(t, "envoy-"+EnvoyVersion(t))
}
