package decision

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// planOnTrial has a route in shadow, listed first, and an enforced one on the same plan.
func planOnTrial(limit string) string {
	return `meters: {m: {default: 1}}
plans: {free: [{name: n, ` + limit + `}]}
descriptors:
- {key: new, shadow_mode: true, plan: {by: new, default: free}}
- {key: old, plan: {by: old, default: free}}
`
}

// withPolicy is onBothBackends for rules with plans, which need somewhere to look consumers up.
func withPolicy(t *testing.T, rules string, scenario func(r *rig)) {
	t.Helper()
	onBothBackends(t, rules, func(r *rig) {
		r.enrol(policy.Consumer, "a", policy.Record{})
		scenario(r)
	})
}

const tenADay = "unit: day, requests_per_unit: 10"

// reports returns how many of some calls, which must all pass, a trial would have denied.
func (r *rig) reports(calls int, descriptors ...string) (reported int) {
	r.Helper()
	for range calls {
		response := r.call(descriptors...)
		r.equal("the code", response.GetOverallCode().String(), "OK")
		if note(response, "action") == "shadow" {
			reported++
		}
	}
	return reported
}

func TestATrialOnAPlanSpendsNothingOfIt(t *testing.T) {
	for _, algorithm := range []string{"token_bucket", "fixed_window", "sliding_window", "sliding_log"} {
		withPolicy(t, planOnTrial(tenADay+", algorithm: "+algorithm), func(r *rig) {
			r.enrol(policy.Group, "g", policy.Record{Plan: "free"})
			r.enrol(policy.Consumer, "a", policy.Record{Group: "g"})
			r.equal("the calls reported", r.reports(100, "new=a"), 90)
			r.admits(10, 30, "old=a")

			r.call("new=a -10")
			r.admits(0, 1, "old=a")
		})
	}
}

func TestATrialAddsTheEnforcedUsageToItsOwn(t *testing.T) {
	withPolicy(t, planOnTrial(tenADay), func(r *rig) {
		r.admits(7, 7, "old=a")
		r.equal("the calls reported", r.reports(5, "new=a"), 2)
		r.admits(3, 9, "old=a")
	})
}

func TestATrialTakesNoPlaceAndTripsNoGuard(t *testing.T) {
	withPolicy(t, planOnTrial("max_concurrent: 2"), func(r *rig) {
		r.equal("the calls reported", r.reports(5, "new=a"), 3)
		r.admits(2, 5, "old=a")
	})
	withPolicy(t, planOnTrial("unit: day, requests_per_unit: 1000, max_acceleration: {rate: 5, unit: minute}"), func(r *rig) {
		for _, calls := range []int{1, 1, 50} {
			r.clock.Advance(time.Minute)
			r.admits(1, 1, "old=a")
			r.reports(calls, "new=a")
		}
		r.admits(1, 1, "old=a")
	})
}

func TestATrialSettlesOnlyItsOwnCount(t *testing.T) {
	inEachForm(t, func(t *testing.T, settling form) {
		withPolicy(t, planOnTrial(tenADay+", meter: m"), func(r *rig) {
			r.admits(4, 4, "old=a")
			r.call(settling(r.call("new=a"), 9, "new=a")...)
			r.equal("the calls reported", r.reports(1, "new=a"), 1)
			r.admits(6, 9, "old=a")
		})
	})
}

func TestATrialTeachesNoWeightThatAnEnforcedLimitUses(t *testing.T) {
	const rules = `meters: {m: {default: 1, learn: {by: op}}}
descriptors:
- {key: new, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 1000, meter: m}}
- {key: old, rate_limit: {unit: day, requests_per_unit: 10, meter: m}}`
	inEachForm(t, func(t *testing.T, settling form) {
		r := inMemory(t, rules)
		for range 20 {
			r.call(settling(r.call("new=a", "op=x"), 5, "new=a", "op=x")...)
		}
		r.admits(10, 30, "old=a", "op=x")
	})
}

func TestATrialSharesNoBucketByName(t *testing.T) {
	const rules = `descriptors:
- {key: mode, shadow_mode: true, rate_limit: {name: n, per: [user], ` + tenADay + `}}
- {key: action, rate_limit: {name: n, per: [user], on_exceeded: {action: shadow}, ` + tenADay + `}}
- {key: old, rate_limit: {name: n, per: [user], ` + tenADay + `}}`
	onBothBackends(t, rules, func(r *rig) {
		r.equal("the calls reported", r.reports(30, "mode=1", "user=a"), 20)
		r.equal("the calls reported", r.reports(30, "action=1", "user=b"), 20)
		r.admits(10, 30, "old=1", "user=a")
		r.admits(10, 30, "old=1", "user=b")
		r.admits(10, 30, "mode=1", "old=1", "user=c")
	})
}

func TestATrialInOnePlanSpendsNothingOfAnother(t *testing.T) {
	onBothBackends(t, planRules, func(r *rig) {
		r.enrol(policy.Consumer, "a", policy.Record{Plan: "trial"})
		r.equal("the calls reported", r.reports(5, "app=a"), 2)
		r.enrol(policy.Consumer, "a", policy.Record{})
		r.admits(3, 5, "app=a")
	})
}

func TestATrialSpendsNothingOfALimitInTheCall(t *testing.T) {
	for _, rule := range []string{
		"shadow_mode: true, rate_limit: {" + tenADay + "}",
		"shadow_mode: true, rate_limit: {" + tenADay + ", initial: 0, on_exceeded: {action: flag}}",
		"rate_limit: {" + tenADay + ", on_exceeded: {action: shadow}}",
	} {
		onBothBackends(t, "descriptors: [{key: k, "+rule+"}]", func(r *rig) {
			r.reports(30, "k=a")
			r.admits(10, 30, "k=a @10/DAY")
		})
	}
}

func TestATrialThatSharesNothingKeepsItsUsageWhenEnforced(t *testing.T) {
	const rules = `plans: {free: [{name: n, ` + tenADay + `}]}
descriptors:
- {key: own, shadow_mode: true, rate_limit: {` + tenADay + `}}
- {key: per, shadow_mode: true, rate_limit: {name: n, per: [per], ` + tenADay + `}}
- {key: plan, shadow_mode: true, plan: {by: plan, default: free}}`
	withPolicy(t, rules, func(r *rig) {
		r.reports(6, "own=a", "per=a", "plan=a")
		r.load(strings.ReplaceAll(rules, "true", "false"))
		for _, descriptor := range []string{"own=a", "per=a", "plan=a"} {
			r.admits(4, 9, descriptor)
		}
	})
}

func TestATrialMovedAheadOfAnEnforcedTwinLeavesItNoUsage(t *testing.T) {
	const enforced = "{" + tenADay + "}"
	const trial = "{" + tenADay + ", charge: always, on_exceeded: {action: shadow}}"
	onBothBackends(t, "descriptors: [{key: k, rate_limits: ["+enforced+", "+trial+"]}]", func(r *rig) {
		r.admits(0, 1, "k=a x11")
		r.load("descriptors: [{key: k, rate_limits: [" + trial + ", " + enforced + "]}]")
		r.admits(10, 30, "k=a")
	})
}

const replacingTrial = `descriptors:
- {key: old, quota_mode: true, rate_limit: {name: n, ` + tenADay + `}}
- {key: new, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 99, replaces: [{name: n}]}}
- {key: free, shadow_mode: true, rate_limit: {unlimited: true, replaces: [{name: n}]}}
- {key: spare, shadow_mode: true, quota_mode: true, rate_limit: {` + tenADay + `}}`

func TestATrialReplacesNothingAndIsNoAlternative(t *testing.T) {
	onBothBackends(t, replacingTrial, func(r *rig) {
		r.admits(10, 30, "old=a", "new=a")
		r.admits(10, 30, "old=b", "free=b")
		r.admits(10, 30, "old=c", "spare=c")
	})
}

func TestShadowModeKeepsRatelimitsAnswersUnderItsSyntax(t *testing.T) {
	r := inMemory(t, replacingTrial)
	r.options.RatelimitSyntax = true
	r.load(replacingTrial)
	r.admits(30, 30, "old=a", "new=a")
	r.admits(30, 30, "old=c", "spare=c")
	r.admits(4, 4, "spare=d")
	r.admits(6, 30, "spare=d @10/DAY")

	// That service has no plans.
	r.enrol(policy.Consumer, "e", policy.Record{})
	r.load(planOnTrial(tenADay))
	r.reports(30, "new=e")
	r.admits(10, 30, "old=e")
}

func TestARuleInShadowFailsNoCallInAnOutage(t *testing.T) {
	r := inMemory(t, planOnTrial(tenADay+", on_store_error: error, max_acceleration: {rate: 5, unit: minute}"))
	r.enrol(policy.Consumer, "a", policy.Record{})
	r.loseStore()
	r.admits(3, 3, "new=a")
}

func TestATrialAtAFractionalCostLeavesASlowPlanItsRequest(t *testing.T) {
	rules := strings.Replace(planOnTrial("unit: day, requests_per_unit: 0.5"), "key: new,", "key: new, cost: 0.1,", 1)
	withPolicy(t, rules, func(r *rig) { r.admits(1, 3, "old=a") })
}

func TestATrialsRefundChargesNothingToABannedCall(t *testing.T) {
	const rules = `descriptors:
- {key: ban, rate_limit: {unit: day, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 1h}}}}
- {key: always, rate_limit: {charge: always, ` + tenADay + `}}
- {key: new, shadow_mode: true, rate_limit: {` + tenADay + `}}`
	onBothBackends(t, rules, func(r *rig) {
		r.admits(1, 2, "ban=a")
		r.admits(0, 10, "ban=a", "always=a", "new=a -1")
		r.admits(10, 30, "always=a")
	})
}

func TestAConsumersUsageIsTheEnforcedOneAndItsResetClearsTheTrialToo(t *testing.T) {
	all := func(string, descriptors.Holder) bool { return true }
	withPolicy(t, planOnTrial(tenADay), func(r *rig) {
		inspectConsumer := func(reset Choice) *Check {
			d := new(Decision)
			_, err := d.MatchConsumer(r.Rules(), &d.Call, "d", "a", nil)
			testenv.Must(r, err)
			testenv.Must(r, r.Inspect(r.Context(), d, reset))
			r.equal("the limits shown", len(d.Checks), 1)
			return &d.Checks[0]
		}
		r.admits(3, 3, "old=a")
		r.reports(30, "new=a")
		r.equal("what is left", inspectConsumer(nil).Remaining().Float(), 7.0)
		r.equal("the entry that names consumers", r.Rules().PlanChoice("d").By, "old")

		// A reset of the route in shadow clears only the trial.
		d := new(Decision)
		d.Message, _ = proto.Marshal(testenv.Call("d", "new=a"))
		testenv.Must(r, r.Match(d))
		testenv.Must(r, r.Inspect(r.Context(), d, all))
		r.equal("the calls reported", r.reports(10, "new=a"), 3)

		inspectConsumer(all)
		r.equal("the calls reported", r.reports(10, "new=a"), 0)
		r.admits(10, 30, "old=a")
	})
}
