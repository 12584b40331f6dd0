package usertext

import (
	"testing"
	"time"

	"github.com/spf13/pflag"
)

func TestDurationsTakeDays(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"1d": 24 * time.Hour, "1.5d": 36 * time.Hour, "1d12h30m": 36*time.Hour + 30*time.Minute,
		"-1d1h": -25 * time.Hour, "0d": 0, "250ms": 250 * time.Millisecond, "0": 0,
	} {
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		got := flags.Duration("wait", time.Second, "")
		EaseFlags(flags)
		if err := flags.Set("wait", text); err != nil || *got != want {
			t.Errorf("%s is %v, with the error %v", text, *got, err)
		}
	}
	for _, text := range []string{"", "d", ".d", "1d5", "1d0", "1d-5h", "1h1d", "1d1d", "1.2.3d", "106752d", "106751d24h"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
