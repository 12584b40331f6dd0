package metering

import (
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func newRigWithFineWeights(t *testing.T) *rig {
	parsed, err := config.Parse([]config.File{{Data: []byte(`domain: d
meters: {tokens: {weights: [{expr: "0.15 / 1000000.0"}]}}
plans: {basic: [{name: budget, unit: year, requests_per_unit: 100, meter: tokens}]}
descriptors: [{key: app, cost: 2, plan: {by: app, default: basic, history: true}}]`)}}, config.RuleOptions{})
	testenv.Must(t, err)
	r := newRig(t)
	r.SetRules(descriptors.Compile(parsed, descriptors.Options{}))
	return r
}

func TestAFineWeightIsBilledAfterMultiplying(t *testing.T) {
	r := newRigWithFineWeights(t)
	r.call("app=alice x1000000")
	r.expect("alice", "1 0 2000000 e:tokens=0.3 u:tokens=0.3")
	r.call("app=alice -500000")
	r.expect("alice", "1 0 1000000 e:tokens=0.3 u:tokens=0.15")

	r.settle(r.call("app=bob x1000000"), 4)
	r.expect("bob", "1 0 2000000 e:tokens=0.3 u:tokens=8")

	r.call("app=carol x0", "tollgate.settle="+shortReceipt(r.call("app=carol x1000000"))+" x0")
	r.expect("carol", "1 0 2000000 e:tokens=0.3 u:tokens=0")
}

func TestAnEarlierReleaseReadsWhatAFineWeightWasBilled(t *testing.T) {
	whole, err := receipt.Decode(wholeReceipt(newRigWithFineWeights(t).call("app=alice x1000000")))
	testenv.Must(t, err)
	stamp := whole.Stamps[0]
	if counted := history.Product(stamp.Hits, stamp.Cost, stamp.Weight).String(); counted != "0.3" {
		t.Errorf("the released fields say %s, want 0.3", counted)
	}
}

func wholeReceipt(d *decision.Decision) string { return string(d.Response.Receipts.Whole) }
