package metering

import (
	"testing"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAResetOfEveryPlanReachesALimitThatOneReplaces(t *testing.T) {
	r := newRigWith(t, `domain: d
plans:
  free: []
  pro: [{name: more, unit: year, requests_per_unit: 9, replaces: [{name: base}]}]
descriptors:
- key: app
  plan: {by: app, from: tier, default: free, history: true}
  rate_limit: {name: base, unit: year, requests_per_unit: 1}`)
	r.call("app=alice")

	d := r.prepare("app=alice")
	testenv.Must(t, r.Match(d))
	d.Items[0].Consumer.EveryPlan = true
	testenv.Must(t, r.Inspect(t.Context(), d, func(string, descriptors.Holder) bool { return true }))
	if r.call("app=alice").Response.Denied {
		t.Error("the rule's limit is still spent after the reset")
	}
}
