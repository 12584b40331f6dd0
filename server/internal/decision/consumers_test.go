package decision

import (
	"context"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const planRules = `meters: {dollars: {default: 1}}
plans:
  free: [{name: calls, unit: year, requests_per_unit: 3}]
  fair: [{name: calls, unit: year, requests_per_unit: 3, per: [user]}]
  shares: [{name: each, unit: year, requests_per_unit: 2, per: [app]}]
  paid: [{name: spend, unit: year, requests_per_unit: 3, meter: dollars, max_weight: 2}]
  both: [{name: calls, unit: year, requests_per_unit: 3, replaces: [{name: wide}]}, {name: other, unit: year, requests_per_unit: 7}]
  trial: [{name: calls, unit: year, requests_per_unit: 3, replaces: [{name: wide}], on_exceeded: {action: shadow}}]
  few: [{name: places, max_concurrent: 2}]
descriptors:
- {key: app, plan: {by: app, default: free}}
- {key: ip, rate_limit: {name: wide, unit: year, requests_per_unit: 1}}
`

// enrol stores a record. Each override is LIMIT=TERMS.
func (r *rig) enrol(kind policy.Kind, id string, record policy.Record, overrides ...string) {
	r.Helper()
	if r.Policy == nil {
		r.Policy, r.PolicyTimeout = policy.New(new(policy.Volatile), policy.Options{Now: r.clock.Now, Failed: func() {}, Overflowed: func() {}}), time.Minute
		ctx, stop := context.WithCancel(r.Context())
		r.Cleanup(stop)
		go r.Policy.Run(ctx)
	}
	var all override.List
	for _, text := range overrides {
		limit, terms, _ := strings.Cut(text, "=")
		list, err := override.Parse(limit, terms)
		testenv.Must(r, err)
		all = append(all, list...)
	}
	record.Overrides, record.Special = all.Split()
	testenv.Must(r, r.Policy.Write(r.Context(), policy.Entry{Key: policy.Key{Kind: kind, Domain: "d", ID: id}, Record: &record}))
}

func TestAnUnlimitedOverrideLiftsOneLimit(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		r.enrol(policy.Consumer, "a", policy.Record{}, "calls=unlimited")
		r.admits(20, 20, "app=a")
		r.enrol(policy.Consumer, "a", policy.Record{})
		r.admits(3, 9, "app=a")

		r.enrol(policy.Consumer, "b", policy.Record{Plan: "both"}, "calls=unlimited")
		r.admits(7, 20, "app=b", "ip=1")
		r.enrol(policy.Consumer, "c", policy.Record{Plan: "trial"}, "calls=unlimited")
		r.admits(1, 9, "app=c", "ip=2")
		r.enrol(policy.Consumer, "e", policy.Record{Plan: "few"}, "places=unlimited")
		r.admits(9, 9, "app=e")
	})
}

func TestAnOverrideThatExpiresUncoversTheOneThatLasts(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		until := " until " + r.clock.Now().Add(time.Hour).Format(time.RFC3339Nano)
		r.enrol(policy.Consumer, "a", policy.Record{}, "calls=5; unlimited"+until)
		r.enrol(policy.Consumer, "b", policy.Record{}, "calls=0"+until)
		r.clock.Advance(time.Hour - time.Millisecond)
		r.admits(20, 20, "app=a")
		r.admits(0, 1, "app=b")
		r.clock.Advance(time.Millisecond)
		r.admits(5, 9, "app=a")
		r.admits(3, 9, "app=b")
	})
}

func TestAnOverrideForOneEndUser(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		overrides := []string{"calls=4 until 2999-01-01; 6 for user=bob; unlimited for user=root; 0 for user=spam"}
		r.enrol(policy.Consumer, "a", policy.Record{Plan: "fair"}, overrides...)
		for user, want := range map[string]int{"bob": 6, "bobby": 4, "root": 9, "spam": 0} {
			r.admits(want, 9, "app=a", "user="+user)
		}
		// On this plan the limit has one bucket, which is not any user's to lift.
		r.enrol(policy.Consumer, "b", policy.Record{}, overrides...)
		r.admits(4, 9, "app=b", "user=root")
	})
}

func TestOverridesOfAGroupAndOfItsMembersStayApart(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		r.enrol(policy.Group, "g", policy.Record{Plan: "free"}, "calls=5")
		r.enrol(policy.Consumer, "a", policy.Record{Group: "g"})
		r.enrol(policy.Consumer, "b", policy.Record{Group: "g"}, "calls=unlimited")
		r.admits(3, 9, "app=a")
		r.admits(2, 9, "app=b")

		r.enrol(policy.Group, "g", policy.Record{Plan: "shares"}, "each=4 for app=b")
		r.enrol(policy.Consumer, "c", policy.Record{Group: "g"})
		r.admits(4, 9, "app=b")
		r.admits(2, 9, "app=c")
	})
}

func TestAnUnlimitedMeterIsStillWeighedForTheHistory(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		r.enrol(policy.Consumer, "a", policy.Record{Plan: "paid"}, "spend=unlimited")
		r.admits(20, 20, "app=a")
		r.equal("the receipt's start", strings.HasPrefix(shortReceipt(r.call("app=a"), "dollars"), "dollars=1"), true)
		r.enrol(policy.Consumer, "a", policy.Record{Plan: "paid"})
		r.admits(3, 9, "app=a")
	})
}

func TestAnUnlimitedMeterShowsNoLimitAndFailsNoCall(t *testing.T) {
	r := inMemory(t, strings.Replace(planRules, "max_weight: 2", "on_store_error: error", 1))
	r.enrol(policy.Consumer, "a", policy.Record{Plan: "paid"}, "spend=unlimited")
	r.equal("the limit shown", r.call("app=a").GetStatuses()[0].GetCurrentLimit().GetName(), "")
	r.loseStore()
	r.equal("the action", note(r.call("app=a"), "action"), "")
}

func TestAnOverrideOfAnUnlimitedLimitIsSaidToDoNothing(t *testing.T) {
	r := inMemory(t, strings.Replace(planRules, "plans:", "plans:\n  open: [{name: calls, unlimited: true}]", 1))
	r.enrol(policy.Consumer, "a", policy.Record{Plan: "open"}, "calls=1")
	d := new(Decision)
	d.Message, _ = proto.Marshal(testenv.Call("d", "app=a"))
	testenv.Must(t, r.Decide(t.Context(), d))
	r.equal("the notes", strings.Join(d.Explain()[0].Notes, "; "), "the override of calls does nothing, since the plan makes it unlimited")
}

func TestALimitInTheCallDoesNotEnforceAPlanInShadow(t *testing.T) {
	r := inMemory(t, strings.Replace(planRules, "{key: app, ", "{key: app, shadow_mode: true, ", 1))
	r.enrol(policy.Consumer, "a", policy.Record{Plan: "free"})
	r.admits(5, 9, "app=a @5/YEAR")
}
