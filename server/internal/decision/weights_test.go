package decision

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestMoneyIsExact(t *testing.T) {
	forEveryAlgorithm(t, `
meters: {dollars: {default: 0, weights: [{match: {operation: geocode}, weight: 0.005}]}}
`+oneLimit("unit: hour, requests_per_unit: 2.50, meter: dollars, ALGORITHM"), func(r *rig, _ func(string)) {
		r.admits(499, 499, "k=1", "operation=geocode")
		r.admits(1, 1, "k=1 x0", "operation=geocode")
		r.admits(1, 9, "k=1", "operation=geocode")
		r.admits(9, 9, "k=1", "operation=free")
	})
}

func TestWeightsAreTriedInOrder(t *testing.T) {
	r := inMemory(t, `meters:
  load:
    default: 2
    weights:
    - {match: {path: /search*, sort: "*"}, weight: 30}
    - {match: {path: /search*}, expr: "1 + int(entries.size) / 10"}
    - {match: {path: /minus}, expr: "-1"}
    - {match: {path: /price}, expr: "double(entries.n) * 0.1"}
    - {match: {path: /loop}, expr: "entries.n.split('').map(a, entries.n.split('').map(b, entries.n.split(''))).size()"}
`+oneLimit("unit: day, requests_per_unit: 1000, meter: load"))
	for entries, want := range map[string]string{
		"path=/search/all,sort=date": "load=30",
		"path=/search,size=70":       "load=8",
		"path=/search":               "load=2",
		"path=/search,size=many":     "load=2",
		"path=/minus":                "load=2",
		"path=/price,n=3":            "load=0.3",
		"path=/other":                "load=2",
		"path=/loop,n=0123456789012345678901234567890123456789012345678901234567890123456789": "load=2",
	} {
		r.equal("the receipt for "+entries, shortReceipt(r.call("k=1", entries), "load"), want)
	}
}

func TestMaxWeightRefusesAHeavyCallAndChargesNothing(t *testing.T) {
	onBothBackends(t, `meters: {load: {weights: [{expr: "int(entries.w)"}]}}
descriptors:
- {key: k, rate_limit: {unit: minute, requests_per_unit: 100, meter: load, max_weight: 10}}
- {key: other, rate_limit: {unit: minute, requests_per_unit: 5}}`, func(r *rig) {
		denial := r.expect("OVER_LIMIT: OVER_LIMIT 100/100 60s; OK 5/5 0s; OK", "k=1", "other=1", "w=11")
		r.equal("the reason", note(denial, "reason"), "max_weight")
		r.equal("the receipt", shortReceipt(denial, "load"), "")
		r.expect("OK: OK 90/100 6s; OK", "k=1", "w=10")
	})
}

// run makes a call and, if it passes, settles it as Envoy would.
func (r *rig) run(weight int, descriptors ...string) (passed bool) {
	r.Helper()
	response := r.call(descriptors...)
	var after []string
	for _, descriptor := range descriptors {
		after = append(after, descriptor+" x0")
	}
	if got := shortReceipt(response, "m"); got != "" {
		r.admits(1, 1, append(after, "tollgate.settle="+got+" x"+strconv.Itoa(weight))...)
		return true
	}
	r.call(after...)
	return false
}

func (r *rig) left(descriptor string) int {
	return int(r.call(descriptor + " x0").GetStatuses()[0].GetLimitRemaining())
}

func TestSettlingAdjustsByTheDifference(t *testing.T) {
	forEveryAlgorithm(t, `meters: {m: {default: 100}}
descriptors:
- {key: k, rate_limit: {unit: hour, requests_per_unit: 1000, meter: m, ALGORITHM}}
- {key: calls, rate_limit: {unit: hour, requests_per_unit: 10}}`, func(r *rig, _ func(string)) {
		r.run(30, "k=1", "calls=1")
		r.equal("the budget after a light call", r.left("k=1"), 970)
		r.run(470, "k=1", "calls=1")
		r.equal("the budget after a heavy call", r.left("k=1"), 500)
		r.equal("a call that overdraws", r.run(600, "k=1", "calls=1"), true)
		r.equal("the call after it", r.run(1, "k=1", "calls=1"), false)
		r.equal("the calls left", r.left("calls=1"), 7)

		r.call("k=1 -2")
		r.equal("the budget with 200 given back", r.left("k=1"), 100)
	})
}

func TestSettlingAfterAProbeChargesTheWholeWeight(t *testing.T) {
	r := inMemory(t, "meters: {m: {default: 100}}\n"+oneLimit("unit: hour, requests_per_unit: 1000, meter: m"))
	r.run(30, "k=1 x0")
	r.equal("the budget", r.left("k=1"), 970)
}

func TestSettlingRefundsNothingThatWasNotPaid(t *testing.T) {
	r := inMemory(t, "meters: {m: {default: 100}}\n"+
		oneLimit("unit: hour, requests_per_unit: 150, meter: m, on_exceeded: {action: flag}"))
	r.run(100, "k=1")
	r.equal("a flagged call", r.run(1, "k=1"), true)
	r.equal("the units used", (r.used("k=1")+1)*150/1e15, int64(100))
}

func TestMalformedReceiptIsInvalid(t *testing.T) {
	r := inMemory(t, oneLimit("unit: hour, requests_per_unit: 1"))
	for _, text := range []string{"", "m", "m=", "m=-1", "5"} {
		if _, err := r.send(r.Context(), testenv.Call("d", "k=1", "tollgate.settle="+text)); !errors.Is(err, descriptors.ErrInvalid) {
			t.Errorf("the receipt %q gave %v", text, err)
		}
	}
}

const learns = "meters: {m: {learn: {by: [operation]}}}\n"

func TestWeightsAreLearnedByKind(t *testing.T) {
	r := inMemory(t, learns+oneLimit("unit: day, requests_per_unit: 1000, meter: m"))
	predicted := func(operation string) string { return shortReceipt(r.call("k=new", "operation="+operation), "m") }
	r.run(90, "k=1", "operation=heavy")
	r.equal("the heavy kind", predicted("heavy"), "m=90")
	r.equal("another kind", predicted("light"), "m=1")
	r.run(30, "k=1", "operation=heavy")
	r.equal("the heavy kind, lighter now", predicted("heavy"), "m=70")
	r.clock.Advance(learning.Lifetime)
	r.equal("the heavy kind, forgotten", predicted("heavy"), "m=1")

	r.run(5000, "k=2", "operation=enormous")
	r.equal("a full bucket's call of a kind heavier than it", r.run(1, "k=3", "operation=enormous"), true)
}

func TestMaxGrowthTripsOneConsumerUntilItsWindowEnds(t *testing.T) {
	r := inMemory(t, "meters: {m: {}}\n"+oneLimit("unit: day, requests_per_unit: 100000, meter: m, max_growth: {factor: 3, window: 5m}"))
	r.settles(5, 10, "k=grows")
	r.settles(5, 10, "k=steady")
	r.clock.Advance(6 * time.Minute)
	r.settles(5, 29, "k=grows")
	r.run(40, "k=grows")
	r.equal("a call before the factor is reached", r.run(40, "k=grows"), true)
	denial := r.call("k=grows")
	r.equal("the reason", note(denial, "reason"), "max_growth")
	r.equal("Retry-After", header(denial.GetResponseHeadersToAdd(), "retry-after"), "240")
	r.equal("another consumer", r.run(12, "k=steady") && r.run(13, "k=steady"), true)
	r.clock.Advance(4 * time.Minute)
	r.equal("a call in the next window", r.run(30, "k=grows"), true)
}
