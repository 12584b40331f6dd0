package metering

import (
	"math"
	"testing"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const servedRules = `domain: d
meters:
  tokens: {default: 500, weights: [{match: {free: "*"}, weight: skip}]}
  bytes: {default: 1}
  unused: {default: 3}
plans:
  capped: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens}]
  open: [{name: calls, unit: year, requests_per_unit: 1000}]
  each: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens, per: [seat]}]
  strict: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens, charge: always}]
descriptors:
- {key: app, plan: {by: app, default: capped, history: true}}
- {key: again, plan: {by: again, default: capped, history: true}}
- {key: trial, shadow_mode: true, cost: 5, plan: {by: trial, default: capped, history: true}}
- key: tiles
  plan: {by: tiles, default: open, history: true}
  rate_limit: {unit: year, requests_per_unit: 100, meter: bytes, charge: always, on_exceeded: {ban: {after: 2, within: 1h, for: 1h}}}`

func onPlan(t *testing.T, plan string) *rig {
	r := newRigWith(t, servedRules)
	r.put(policy.Consumer, "alice", policy.Record{Plan: plan})
	return r
}

func TestACallThatShadowModeServesIsSettled(t *testing.T) {
	r := onPlan(t, "capped")
	r.Answers.Shadow = true
	for range 10 {
		r.settle(r.call("app=alice"), 5000)
	}
	r.expect("alice", "10 0 10 e:tokens=5000 o:budget=9 u:tokens=50000")
	if used := r.call("app=alice x0").Checks[0]; math.Round(used.Limit.Units(used.Result.Used).Float()) != 5000 {
		t.Errorf("the bucket has %v, though only the first call would have passed", used.Limit.Units(used.Result.Used))
	}
}

func TestAMeterIsBilledWhereNoLimitIsOnIt(t *testing.T) {
	for _, plan := range []string{"open", "each"} {
		r := onPlan(t, plan)
		r.another().settle(r.call("app=alice"), 800)
		r.call("tollgate.settle="+shortReceipt(r.call("app=alice x2"))+" x10", "app=alice x0")
		r.call("app=alice", "free=1")
		r.expect("alice", "3 0 4 e:tokens=1500 u:tokens=820")
	}
}

func TestTwoDescriptorsOfOneConsumerMakeOneRecord(t *testing.T) {
	r := onPlan(t, "capped")
	r.settle(r.call("app=alice", "again=alice"), 50)
	r.expect("alice", "1 0 1 e:tokens=500 u:tokens=50")

	r.put(policy.Consumer, "bob", policy.Record{Plan: "open"})
	r.settle(r.call("trial=bob", "app=bob"), 50)
	r.expect("bob", "1 0 1 e:tokens=500 u:tokens=50")
}

func TestAPenaltyIsNoUsage(t *testing.T) {
	r := onPlan(t, "strict")
	r.repeat(20, "app=alice")
	r.expect("alice", "2 18 2 d:budget=18 e:tokens=1000 u:tokens=1000")
}

func TestAChargeAfterTheResponseIsBilledWhateverItsAnswer(t *testing.T) {
	r := newRigWith(t, servedRules)
	r.repeat(6, "tiles=alice x60", "free=1")
	r.expect("alice", "6 0 360 e:bytes=360 o:tiles/year=5 u:bytes=360")
}

func TestACallThatWasNotForwardedLeavesTheBill(t *testing.T) {
	r := onPlan(t, "open")
	r.settle(r.call("app=alice"), 50)
	r.Undo(r.call("app=alice").IssuedReceipt(), decision.NotForwarded)
	r.Undo(r.call("app=alice x3", "free=1").IssuedReceipt(), decision.NotForwarded)
	r.expect("alice", "1 0 1 e:tokens=500 u:tokens=50")
}

func TestAnEmptyIDIsPooled(t *testing.T) {
	r := newRigWith(t, servedRules)
	r.settle(r.call("app="), 7)
	r.expect("", "1 0 1 e:tokens=500 u:tokens=7")
}
