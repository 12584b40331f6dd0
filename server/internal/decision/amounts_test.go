package decision

import (
	"testing"
	"time"
)

func TestALowOverrideDoesNotWipeAWindow(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: minute, requests_per_unit: 100, charge: always, ALGORITHM"), func(r *rig, _ func(string)) {
		passed := 0
		for range 5 {
			passed += r.count(90, "k=1") + r.count(1, "k=1 @5/MINUTE")
		}
		r.equal("the calls passed", passed, 99)
	})
}

func TestALowOverrideDoesNotRefillABucket(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 600"), func(r *rig) {
		passed := r.count(610, "k=1")
		for range 4 {
			r.clock.Advance(1100 * time.Millisecond)
			passed += r.count(1, "k=1 @60/MINUTE") + r.count(100, "k=1")
		}
		if passed < 643 || passed > 644 {
			r.Errorf("%d calls passed, and 600 a minute alone would pass 644", passed)
		}
	})
}

func TestHiddenUsageFadesNoSlowerThanTheLowerLimitRefills(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 100, initial: 99"), func(r *rig) {
		r.admits(1, 1, "k=1 x99")
		r.clock.Advance(time.Minute)
		r.admits(1, 1, "k=1 @2/SECOND")
		r.admits(99, 100, "k=1")
	})
}

func TestARefundAtALowerAmountGivesBackAWholeCall(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 5, algorithm: fixed_window"), func(r *rig) {
		r.admits(5, 5, "k=1")
		r.call("k=1 -1 @2/MINUTE")
		r.admits(1, 2, "k=1")
	})
}

func TestUsageOutlastsADowngrade(t *testing.T) {
	limit := func(amount string) string {
		return "meters: {m: {}}\n" + oneLimit("unit: minute, meter: m, ALGORITHM, requests_per_unit: "+amount)
	}
	forEveryAlgorithm(t, limit("1000"), func(r *rig, reload func(string)) {
		r.admits(1, 1, "k=1 x901")
		reload(limit("10"))
		r.call("k=1 x0", "tollgate.settle=m=1 x2")
		r.admits(0, 1, "k=1")
		reload(limit("1000"))
		r.admits(98, 120, "k=1")
	})
}

func TestAnOverdraftOutlastsAChangeOfAmount(t *testing.T) {
	limit := func(amount string) string {
		return oneLimit("unit: hour, charge: always, requests_per_unit: " + amount)
	}
	for _, amount := range []string{"10", "101"} {
		onBothBackends(t, limit("100"), func(r *rig) {
			r.call("k=1 x190")
			r.load(limit(amount))
			r.call("k=1")
			r.load(limit("100"))
			r.clock.Advance(50 * time.Minute)
			r.admits(0, 1, "k=1 x0")
			r.clock.Advance(6 * time.Minute)
			r.admits(1, 1, "k=1 x0")
		})
	}
}

func TestWhatALowerLimitHidesDrainsAtTheHigherRate(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 600"), func(r *rig) {
		r.admits(1, 1, "k=1 x600")
		for range 30 {
			r.clock.Advance(time.Second + time.Microsecond)
			r.admits(1, 2, "k=1 @60/MINUTE")
		}
		r.admits(270, 600, "k=1")
	})
}

func TestASmallerBurstDoesNotRefillALargerOne(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 2, burst: 20"), func(r *rig) {
		r.admits(1, 1, "k=1 x20")
		for range 40 {
			r.clock.Advance(time.Second)
			r.admits(2, 3, "k=1 @2/SECOND")
		}
		r.admits(0, 20, "k=1")
		r.clock.Advance(10 * time.Second)
		r.admits(20, 30, "k=1")
	})
}

func TestALoweredWindowRecoversAsUsageLeavesIt(t *testing.T) {
	for _, algorithm := range []string{"fixed_window", "sliding_window", "sliding_log"} {
		onBothBackends(t, oneLimit("unit: hour, requests_per_unit: 70, algorithm: "+algorithm), func(r *rig) {
			r.admits(70, 70, "k=1")
			r.load(oneLimit("unit: hour, requests_per_unit: 6, algorithm: " + algorithm))
			r.admits(0, 1, "k=1")
			r.clock.Advance(90 * time.Minute)
			r.admits(map[string]int{"fixed_window": 6, "sliding_window": 3, "sliding_log": 6}[algorithm], 9, "k=1")
		})
	}
}

func TestSmallChargesDoNotPushALargeOverdraftOutOfALog(t *testing.T) {
	onBothBackends(t, oneLimit("unit: hour, requests_per_unit: 10, charge: always, algorithm: sliding_log"), func(r *rig) {
		r.call("k=1 x500")
		r.admits(0, 9, "k=1")
	})
}
