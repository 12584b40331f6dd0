package metering

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const pricedRules = `domain: d
meters:
  usd:
    prices:
    - {match: {model: big}, per: 1000000, of: {input: 2.50, output: 10}}
    - {match: {model: small}, per: 1000000, of: {input: 0.15, output: 0.60}}
  input: {default: 300, settle: {}}
  output: {default: 500, settle: {}}
plans:
  paid: [{name: spend, unit: year, requests_per_unit: 1, meter: usd, algorithm: fixed_window}]
descriptors:
- {key: app, plan: {by: app, default: paid, history: true}}
- {key: in, reports: input, plan: {by: in, default: paid, history: true}}
- {key: private, plan: {by: private, default: paid}}`

// give returns a receipt with some amounts, each as "meter,amount=5" or the like.
func (r *rig) give(d *decision.Decision, amounts ...string) {
	r.Helper()
	descriptors := []string{"tollgate.receipt=" + d.IssuedReceipt()}
	for _, amount := range amounts {
		descriptors = append(descriptors, descriptors[0]+",meter="+amount)
	}
	r.call(descriptors...)
}

// billed checks the units and the unsettled calls of a meter, over all hours.
func (r *rig) billed(id, meter, want string) {
	r.Helper()
	periods, _, err := r.recorder.Domain("d").Periods(context.Background(), id, time.Time{}, r.clock.Now().Add(time.Hour), history.Hour)
	testenv.Must(r, err)
	sums := map[history.Kind]history.Quantity{}
	for _, p := range periods {
		for _, f := range p.Figures {
			if f.Label == meter {
				sums[f.Kind] = sums[f.Kind].Plus(f.Quantity)
			}
		}
	}
	got := fmt.Sprintf("%v, %v unsettled", sums[history.Units], sums[history.Unsettled])
	if rest := sums[history.UnitsRest]; rest != (history.Quantity{}) {
		got += fmt.Sprintf(", and %v millionths", rest)
	}
	if got != want {
		r.Errorf("%s of %s: got %s, want %s", meter, id, got, want)
	}
}

func (r *rig) left(descriptor, want string) {
	r.Helper()
	d := r.call(descriptor+" x0", "model=big")
	if got := d.Checks[len(d.Checks)-1].Remaining().String(); got != want {
		r.Errorf("%s has %s left, want %s", descriptor, got, want)
	}
}

func TestAPricedMeterFollowsItsPartsAtThePriceOfAdmission(t *testing.T) {
	r := newRigWith(t, pricedRules)
	call := r.call("app=alice", "model=big")
	r.billed("alice", "usd", "0.00575, 1 unsettled")
	r.left("app=alice", "0.99425")

	r.rules = strings.ReplaceAll(pricedRules, "output: 10}", "output: 99}")
	later := r.another()
	later.give(call, "input,amount=1000", "output,amount=2000")
	later.give(call, "input,amount=1000", "output,amount=2000")
	r.billed("alice", "usd", "0.0225, 0 unsettled")
	r.billed("alice", "input", "1000, 0 unsettled")
	r.billed("alice", "output", "2000, 0 unsettled")
	r.left("app=alice", "0.9775")

	r.give(r.call("private=bob", "model=big"), "input x1000", "output x2000")
	r.left("private=bob", "0.9775")
}

func TestPartsThatComeApartAddUp(t *testing.T) {
	r := newRigWith(t, pricedRules)
	call := r.call("app=alice", "model=big")
	r.give(call, "input,amount=1000")
	r.billed("alice", "usd", "0.0075, 1 unsettled")
	r.give(call, "input,amount=1000", "output,amount=2000")
	r.billed("alice", "usd", "0.0225, 1 unsettled")
	r.left("app=alice", "0.9775")
}

func TestTinyPricesLoseNothingToRounding(t *testing.T) {
	r := newRigWith(t, pricedRules)
	for range 10 {
		r.give(r.call("app=alice", "model=small"), "input,amount=28", "output,amount=0")
	}
	r.billed("alice", "usd", "0.00004, 0 unsettled, and 2 millionths")
	r.left("app=alice", "0.999958")
}

func TestACallWithNoPriceStaysUnsettled(t *testing.T) {
	r := newRigWith(t, pricedRules)
	r.give(r.call("app=alice", "model=new"), "input,amount=10", "output,amount=20")
	r.billed("alice", "usd", "0, 1 unsettled")
	r.billed("alice", "output", "20, 0 unsettled")
}

func TestUndoingAndReportingReachAPricedMeter(t *testing.T) {
	r := newRigWith(t, pricedRules)
	r.Undo(r.call("app=alice", "model=big").IssuedReceipt(), decision.NotForwarded)
	r.billed("alice", "usd", "0, 0 unsettled")
	r.left("app=alice", "1")

	r.call("in=alice x1000", "model=big")
	r.billed("alice", "usd", "0.0025, 0 unsettled")
	r.billed("alice", "input", "1000, 0 unsettled")
	r.billed("alice", "output", "0, 0 unsettled")
	r.left("app=alice", "0.9975")
}

const settlingRules = `domain: d
meters:
  tokens: {default: 1024, settle: {OTHERWISE}}
plans:
  big: [{name: open, max_concurrent: 9}, {name: budget, unit: year, requests_per_unit: 1e12, meter: tokens, algorithm: fixed_window}]
  small: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens}]
  postpaid: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens, charge: always}]
descriptors:
- {key: app, plan: {by: app, default: big, history: true}}`

func TestWhatAReceiptComesBackWith(t *testing.T) {
	for _, c := range []struct{ otherwise, amount, want string }{
		{"", "tokens,amount=4.25", "4.25, 0 unsettled"},
		{"", "tokens,amount=2e9,amount=0.5 x7", "2000000000.5, 0 unsettled"},
		{"", "tokens,amount=0.30000000000000004", "0.3, 0 unsettled"},
		{"", "tokens x0", "0, 0 unsettled"},
		{"", "tokens", "1024, 1 unsettled"},
		{"", "tokens,amount=- x7", "1024, 1 unsettled"},
		{"", "tokens,amount=-5", "1024, 1 unsettled"},
		{"", "tokens,amount=NaN,at_least=10", "1024, 1 unsettled"},
		{"", "tokens,amount=,at_least=9000", "9000, 1 unsettled"},
		{"", "tokens,amount=5,at_least=9000", "5, 0 unsettled"},
		{"otherwise: 4000", "", "4000, 1 unsettled"},
		{"otherwise: 4000", "tokens,amount=null", "4000, 1 unsettled"},
		{"otherwise: 4000", "tokens,amount=5", "5, 0 unsettled"},
		{"otherwise: 0", "", "0, 1 unsettled"},
	} {
		t.Run(c.otherwise+" "+c.amount, func(t *testing.T) {
			r := newRigWith(t, strings.ReplaceAll(settlingRules, "OTHERWISE", c.otherwise))
			call := r.call("app=alice")
			for range 2 {
				if c.amount == "" {
					r.give(call)
				} else {
					r.give(call, c.amount)
				}
			}
			r.billed("alice", "tokens", c.want)
		})
	}
}

func TestAnEstimateThatStandsCanStillBeSettled(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(settlingRules, "OTHERWISE", ""))
	call := r.call("app=alice")
	r.give(call)
	r.give(call, "tokens x9")
	r.billed("alice", "tokens", "9, 0 unsettled")
}

func TestAFloorForAMeterThatDoesNotAwaitOneIsNoFault(t *testing.T) {
	r := newRig(t)
	r.call("tollgate.receipt=" + r.call("app=alice").IssuedReceipt() + ",meter=tokens,at_least=5")
	r.billed("alice", "tokens", "100, 0 unsettled")
}

func TestALostAnswerIsNotChargedOtherwise(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(settlingRules, "OTHERWISE", "otherwise: 4000"))
	r.Undo(r.call("app=alice").IssuedReceipt(), decision.MaybeForwarded)
	r.billed("alice", "tokens", "1024, 1 unsettled")
	if free := r.call("app=alice x0").Checks[0].Remaining(); free.Float() != 9 {
		t.Errorf("%v places are free", free)
	}
}

func TestAnEstimateIsCappedButATrueAmountIsNot(t *testing.T) {
	r := newRigWith(t, strings.ReplaceAll(settlingRules, "OTHERWISE", ""))
	r.put(policy.Consumer, "alice", policy.Record{Plan: "small"})
	call := r.call("app=alice")
	r.billed("alice", "tokens", "1000, 1 unsettled")
	r.give(call, "tokens x30")
	r.left("app=alice", "970")

	r.put(policy.Consumer, "bob", policy.Record{Plan: "postpaid"})
	r.call("app=bob x2")
	r.billed("bob", "tokens", "2048, 0 unsettled")
}

func TestACallIsBilledThoughTheReplicaThatAdmittedItCrashed(t *testing.T) {
	crashed := newRigWith(t, pricedRules)
	survivor := newRigWith(t, pricedRules)
	for range 2 {
		survivor.give(crashed.call("app=alice", "model=big"), "input,amount=1000", "output,amount=200")
	}
	survivor.give(survivor.call("app=alice", "model=big"), "input,amount=1000", "output,amount=200")
	survivor.billed("alice", "usd", "0.0135, 0 unsettled")
	survivor.billed("alice", "output", "600, 0 unsettled")
}
