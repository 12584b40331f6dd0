package decision

import (
	"testing"
	"time"
)

// settles makes some calls and settles each at a total. It returns how many passed.
func (r *rig) settles(calls, total int, descriptors ...string) (passed int) {
	r.Helper()
	for range calls {
		answer := r.call(descriptors...)
		if note(answer, "receipt_d") != "" {
			r.call(byReceipt(answer, total)...)
			passed++
		}
	}
	return passed
}

// predicted returns the short receipt of a caller who has used nothing.
func (r *rig) predicted(operation string) string {
	r.Helper()
	answer := r.call("k=onlooker", "operation="+operation)
	r.call(byReceipt(answer, 0)...)
	return shortReceipt(answer, "m")
}

func TestOneOutlierShutsNobodyElseOut(t *testing.T) {
	onBothBackends(t, learns+oneLimit("unit: day, requests_per_unit: 1000, meter: m, max_weight: 1000"), func(r *rig) {
		r.settles(50, 10, "k=usual", "operation=a")
		r.settles(1, 3000, "k=outlier", "operation=a")
		r.equal("the prediction", r.predicted("a"), "m=10")
		r.equal("the calls that the other half of a bucket buys", r.settles(60, 10, "k=usual", "operation=a"), 50)
	})
}

func TestAnOutlierThatIsRetriedOnlyDoublesThePrediction(t *testing.T) {
	r := inMemory(t, learns+oneLimit("unit: day, requests_per_unit: 100000, meter: m"))
	r.settles(50, 10, "k=usual", "operation=a")
	r.settles(2, 3000, "k=outlier", "operation=a")
	r.equal("the prediction", r.predicted("a"), "m=20")
}

func TestAKindsFirstSettlementMayBeTheOutlier(t *testing.T) {
	onBothBackends(t, learns+oneLimit("unit: day, requests_per_unit: 1000, meter: m"), func(r *rig) {
		r.settles(1, 3000, "k=outlier", "operation=a")
		r.equal("another caller's calls", r.settles(1, 10, "k=usual", "operation=a"), 1)
		r.equal("the prediction", r.predicted("a"), "m=10")
	})
}

func TestALastingChangeIsLearnedSoon(t *testing.T) {
	r := inMemory(t, learns+oneLimit("unit: day, requests_per_unit: 100000, meter: m"))
	r.settles(50, 10, "k=1", "operation=a")
	r.settles(14, 3000, "k=1", "operation=a")
	r.call("k=2", "operation=a")
	if charged := 100000 - r.left("k=2"); charged < 2700 || charged > 3000 {
		t.Errorf("a call is charged %d, want nearly 3000", charged)
	}
}

func TestMaxWeightRefusesNoCallForItsPredictionAlone(t *testing.T) {
	onBothBackends(t, `meters: {m: {learn: {by: [operation]}, weights: [{expr: "int(entries.size)"}]}}
`+oneLimit("unit: day, requests_per_unit: 1000000, meter: m, max_weight: 1000"), func(r *rig) {
		r.equal("the heavy calls", r.settles(20, 3000, "k=1", "operation=heavy", "size=1"), 20)
		r.admits(1, 1, "k=2 x0", "operation=heavy", "size=1")

		r.settles(5, 100, "k=1", "operation=light", "size=1")
		r.admits(1, 1, "k=2 x50", "operation=light", "size=20")
		r.equal("the reason if the rules agree", note(r.call("k=2 x50", "operation=light", "size=21"), "reason"), "max_weight")
		// A light prediction still replaces a heavy weight.
		r.admits(1, 1, "k=2", "operation=light", "size=5000")
	})
}

func TestASettlementOfZeroRefundsAndTeachesNoWeight(t *testing.T) {
	onBothBackends(t, learns+oneLimit("unit: day, requests_per_unit: 1000, meter: m"), func(r *rig) {
		r.settles(5, 10, "k=1", "operation=a")
		r.settles(20, 0, "k=1", "operation=a")
		r.run(0, "k=1", "operation=a")
		r.equal("what is left", r.left("k=1"), 950)
		r.equal("the prediction", r.predicted("a"), "m=10")
	})
}

var watchesGrowth = "meters: {m: {}}\n" +
	oneLimit("unit: day, requests_per_unit: 1000000, meter: m, max_growth: {factor: 3, window: 5m}")

func TestOneCallIsNoTrend(t *testing.T) {
	onBothBackends(t, watchesGrowth, func(r *rig) {
		for caller, heavy := range map[string]int{"k=triple": 30, "k=enormous": 30000} {
			r.settles(20, 10, caller)
			r.clock.Advance(5 * time.Minute)
			r.settles(1, heavy, caller)
			r.equal("the usual calls of "+caller, r.settles(20, 10, caller), 20)
		}
	})
}

func TestACallThatUsesABucketTwiceIsStillOneCall(t *testing.T) {
	r := inMemory(t, watchesGrowth)
	r.settles(20, 10, "k=1", "k=1")
	r.clock.Advance(5 * time.Minute)
	r.settles(1, 30000, "k=1", "k=1")
	r.equal("the usual calls", r.settles(20, 10, "k=1", "k=1"), 20)
}

func TestAFewCallsAreNoBaseline(t *testing.T) {
	onBothBackends(t, watchesGrowth, func(r *rig) {
		r.settles(4, 1, "k=1")
		r.clock.Advance(5 * time.Minute)
		r.equal("the usual calls", r.settles(20, 10, "k=1"), 20)
	})
}

func TestUpstreamErrorsAreNoBaseline(t *testing.T) {
	onBothBackends(t, watchesGrowth, func(r *rig) {
		for minute, total := range []int{10, 0, 0, 0, 0, 10, 10, 10, 10, 10, 0, 0, 0, 0, 0, 10, 10} {
			if passed := r.settles(6, total, "k=1"); passed != 6 {
				r.Errorf("in minute %d, %d of 6 calls passed", minute, passed)
			}
			r.clock.Advance(time.Minute)
		}
	})
}

func TestATriplingIsCaughtAndShutsABucketForOneWindow(t *testing.T) {
	onBothBackends(t, watchesGrowth, func(r *rig) {
		r.settles(5, 10, "k=1")
		r.clock.Advance(5 * time.Minute)
		// Errors do not hide it.
		r.settles(20, 0, "k=1")
		r.equal("the heavier calls", r.settles(20, 30, "k=1"), 5)
		r.equal("the reason", note(r.call("k=1"), "reason"), "max_growth")
		for range 3 {
			r.clock.Advance(5 * time.Minute)
			r.equal("the calls in a later window", r.settles(20, 30, "k=1"), 20)
		}
	})
}

func TestAFirstSettlementOfMostOfABucketWaitsForASecond(t *testing.T) {
	onBothBackends(t, learns+oneLimit("unit: day, requests_per_unit: 10000, meter: m"), func(r *rig) {
		r.settles(1, 50000, "k=outlier", "operation=a")
		r.equal("the prediction after one", r.predicted("a"), "m=1")
		r.settles(1, 6000, "k=another", "operation=a")
		r.equal("the prediction after two", r.predicted("a"), "m=6000")
	})
}
