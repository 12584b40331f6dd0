package decision

import (
	"fmt"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// dollarsAt has a budget of 10, and prices a hit by a formula.
func dollarsAt(formula, terms string) string {
	return fmt.Sprintf("meters: {m: {weights: [{expr: %q}]}}\n", formula) + `descriptors:
- {key: k, rate_limit: &budget {unit: hour, requests_per_unit: 10, meter: m` + terms + `}}
- {key: dear, cost: 2.5, rate_limit: *budget}`
}

// inspectCall returns the decision that a call would get, and charges nothing.
func (r *rig) inspectCall(descriptors ...string) *Decision {
	r.Helper()
	d := new(Decision)
	var err error
	d.Message, err = proto.Marshal(testenv.Call("d", descriptors...))
	testenv.Must(r, err)
	testenv.Must(r, r.Match(d))
	testenv.Must(r, r.Inspect(r.Context(), d, nil))
	return d
}

func (r *rig) leaves(want, descriptor string) {
	r.Helper()
	r.equal("what is left of "+descriptor, r.inspectCall(descriptor).Checks[0].Remaining().String(), want)
}

func TestAFormulaIsRoundedOnceAfterMultiplying(t *testing.T) {
	forEveryAlgorithm(t, dollarsAt("double(entries.price) / 1000000.0", ", ALGORITHM"), func(r *rig, _ func(string)) {
		r.call("k=cheap x1000000", "price=0.15")
		r.leaves("9.85", "k=cheap")
		r.call("dear=cheap x1000000", "price=0.15")
		r.leaves("9.625", "dear=cheap")
		r.admits(4, 9, "k=usual x1000000", "price=2.5")

		r.call("k=usual -1000000", "price=2.5")
		r.leaves("2.5", "k=usual")

		r.admits(20, 20, "k=single", "price=0.15")
		r.leaves("9.999997", "k=single")
	})
}

func TestAFormulasNoiseDeniesNoCall(t *testing.T) {
	for formula, hits := range map[string]int{"1.0 / 6.0": 6, "2.0 / 3000000.0": 1_500_000, "1000.1 - 1000.0": 10, "0.1 * 0.1": 100} {
		r := inMemory(t, dollarsAt(formula, ", max_weight: 1"))
		r.admits(10, 12, fmt.Sprintf("k=1 x%d", hits))
	}
}

func TestMaxWeightJudgesTheWholeProduct(t *testing.T) {
	r := inMemory(t, dollarsAt("double(entries.price) / 1000000.0", ", max_weight: 2.5"))
	r.admits(1, 1, "k=1 x1000000", "price=2.5")
	r.admits(0, 1, "k=1 x1000001", "price=2.5")
	r.admits(0, 1, "k=1 x20000000", "price=0.15")
}

func TestAFineWeightIsSettledInEitherForm(t *testing.T) {
	onBothBackends(t, dollarsAt("2.5 / 1000000.0", ""), func(r *rig) {
		r.call(byReceipt(r.call("k=whole x1000000"), 1)...)
		r.leaves("9", "k=whole")

		r.call("k=short x1000000")
		for range 4 {
			r.call(byShortReceipt(r.call("k=short"), 0, "k=short")...)
		}
		r.leaves("7.5", "k=short")
	})
}

func TestClientsAndExplainAreToldOfAFineWeight(t *testing.T) {
	r := inMemory(t, dollarsAt("2.5 / 1000000.0", ""))
	d := r.inspectCall("k=1 x1000000")
	sum := d.Explain()[0].Limits[0]
	r.equal("the units", sum.Units.String(), "2.5")
	r.equal("the weight", sum.ExactWeight, "0.0000025")
	r.equal("the price in headers", d.Checks[0].callPrice().String(), "2.5")
}

func TestALearnedWeightIsMultipliedBackWhole(t *testing.T) {
	onBothBackends(t, learns+oneLimit("unit: year, requests_per_unit: 10000000, meter: m"), func(r *rig) {
		for kind, c := range map[string]struct{ hits, total int }{"tiny": {3_000_000, 1}, "thirds": {3_000_000, 2_000_000}} {
			r.settles(3, c.total, fmt.Sprintf("k=teacher x%d", c.hits), "operation="+kind)
			r.call(fmt.Sprintf("k=%s x%d", kind, c.hits), "operation="+kind)
			r.leaves(fmt.Sprint(10_000_000-c.total), "k="+kind)
		}
		// One hit multiplies nothing, so a weight alone can still settle it.
		r.equal("the short receipt", r.predicted("thirds"), "m=0.666667")
	})
}

func TestAPredictionIsCappedAtAFullBucketWhateverTheHits(t *testing.T) {
	r := inMemory(t, learns+oneLimit("unit: year, requests_per_unit: 10, meter: m"))
	r.settles(2, 5, "k=teacher", "operation=a")
	r.admits(1, 3, "k=1 x30000000", "operation=a")
}
