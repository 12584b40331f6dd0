package decision

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestRetryAfterEndsWithTheOverrideThatDenies(t *testing.T) {
	onBothBackends(t, `plans:
  bucket: [{name: calls, unit: month, requests_per_unit: 1000}]
  window: [{name: calls, unit: month, requests_per_unit: 1000, calendar: UTC}]
  minutes: [{name: calls, unit: minute, requests_per_unit: 60, algorithm: fixed_window}]
  places: [{name: calls, max_concurrent: 2}]
descriptors: [{key: app, plan: {by: app}}]`, func(r *rig) {
		until := func(d time.Duration) string { return "until " + r.clock.Now().Add(d).Format(time.RFC3339Nano) }
		times := strings.NewReplacer("HOUR", until(time.Hour), "DAY", until(24*time.Hour), "SECOND", until(time.Second))
		for _, test := range []struct {
			plan, override string
			passes         int
			want           string
		}{
			{"bucket", "0 HOUR", 0, "requests_per_unit 3600"},
			{"window", "0 HOUR", 0, "requests_per_unit 3600"},
			{"minutes", "0 HOUR", 0, "requests_per_unit 3600"},
			{"places", "0 HOUR", 0, "requests_per_unit 3600"},
			{"bucket", "2 HOUR", 2, " 3600"},
			{"window", "2 HOUR", 2, " 3600"},
			{"bucket", "0 HOUR; 5", 0, "requests_per_unit 3600"},
			// What follows is no better, or the bucket recovers first.
			{"bucket", "0 HOUR; 0", 0, "requests_per_unit 2592000"},
			{"bucket", "2 HOUR; 1", 2, " 1296000"},
			{"minutes", "2 DAY", 2, " 60"},
			{"minutes", "2 SECOND", 2, " 1"},
		} {
			id := test.plan + test.override
			id = strings.NewReplacer(" ", "-", ";", "-").Replace(id)
			r.enrol(policy.Consumer, id, policy.Record{Plan: test.plan}, "calls="+times.Replace(test.override))
			r.admits(test.passes, test.passes, "app="+id)
			r.deniedFor(test.want, "app="+id)
		}
	})
}
