package decision

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const tierRules = `plans:
  free: [{name: calls, unit: year, requests_per_unit: 2}]
  pro: [{name: calls, unit: year, requests_per_unit: 5}, {name: extra, unit: year, requests_per_unit: 9}]
descriptors:
- {key: user, plan: {by: user, from: tier, default: free}, descriptors: [{key: tier, plan: {by: user, from: tier, default: free}}]}
`

func TestAnEntryNamesThePlanOfAConsumerWhoseRecordDoesNot(t *testing.T) {
	r := inMemory(t, tierRules)
	r.PlanMissing = func(_, plan string) { r.equal("the plan that is reported missing", plan, "gone") }
	r.enrol(policy.Consumer, "fixed", policy.Record{Plan: "free"})
	r.enrol(policy.Consumer, "stale", policy.Record{Plan: "gone"})
	r.enrol(policy.Consumer, "capped", policy.Record{}, "extra=3")

	r.admits(5, 9, "user=a", "tier=pro")
	r.admits(2, 9, "user=b", "tier=gold")
	r.admits(2, 9, "user=c")
	r.admits(3, 9, "user=c", "tier=pro")
	r.admits(2, 9, "user=fixed", "tier=pro")
	r.admits(5, 9, "user=stale", "tier=pro")
	r.admits(3, 9, "user=capped", "tier=pro")
	// A descriptor's own entry comes before another's.
	r.admits(2, 9, "user=d,tier=pro", "user=e,tier=free")
}

func TestTheDecisionKnowsThePlanThatApplied(t *testing.T) {
	r := inMemory(t, tierRules)
	r.enrol(policy.Consumer, "other", policy.Record{})
	for tier, want := range map[string]string{"pro": "pro", "gold": "free", "": "free"} {
		d := new(Decision)
		d.Message, _ = proto.Marshal(testenv.Call("d", "user=a", "tier="+tier))
		testenv.Must(t, r.Decide(t.Context(), d))
		r.equal("the plan for the tier "+tier, d.Items[0].Consumer.AppliedPlan, want)
	}
}
