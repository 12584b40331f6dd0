package decision

import (
	"testing"
	"time"
)

func tenThousandAMinute(more string) string {
	return "meters: {m: {default: 100}}\n" + oneLimit("unit: minute, requests_per_unit: 10000, meter: m, "+more)
}

// owesFor checks that a call of the usual weight is told to wait so long, and passes just then.
func (r *rig) owesFor(wait time.Duration) {
	r.Helper()
	answer := r.call("k=1")
	r.equal("the wait", answer.GetStatuses()[0].GetDurationUntilReset().AsDuration(), wait)
	r.clock.Advance(wait - time.Second)
	r.admits(0, 1, "k=1")
	r.clock.Advance(time.Second)
	r.admits(1, 1, "k=1")
}

func TestALargeSettlementIsOwedUntilItIsRegained(t *testing.T) {
	inEachForm(t, func(t *testing.T, settling form) {
		onBothBackends(t, tenThousandAMinute(""), func(r *rig) {
			for total, wait := range map[int]time.Duration{100_000: 9 * time.Minute, 1_010_000: 100 * time.Minute, 1e9: 127 * time.Minute} {
				r.call(settling(r.call("k=1"), total, "k=1")...)
				r.owesFor(wait + time.Second)
				r.clock.Advance(time.Minute)
			}
		})
	})
}

func TestDebtsAddUpAndARefundComesOffThem(t *testing.T) {
	onBothBackends(t, tenThousandAMinute(""), func(r *rig) {
		first, second := r.call("k=1"), r.call("k=1")
		r.call(byReceipt(first, 200_000)...)
		r.call(byReceipt(second, 300_000)...)
		r.call("k=1 -2000")
		r.owesFor(29*time.Minute + time.Second)
	})
}

func TestADebtLeavesAnIntervalItsWholeAmount(t *testing.T) {
	rules := "meters: {m: {}}\n" + oneLimit("unit: minute, requests_per_unit: 7, meter: m, refill: interval")
	onBothBackends(t, rules, func(r *rig) {
		for periods := 2; periods < 128; periods++ {
			r.call(byReceipt(r.call("k=1"), 7*periods-3)...)
			r.clock.Advance(time.Duration(periods-1) * time.Minute)
			r.admits(3, 4, "k=1")
			r.clock.Advance(time.Minute)
		}
	})
}

func TestALowerLimitDoesNotWipeOutADebt(t *testing.T) {
	onBothBackends(t, tenThousandAMinute(""), func(r *rig) {
		r.call(byReceipt(r.call("k=1"), 100_000)...)
		r.call("k=1 -1 @1000/MINUTE")
		r.owesFor(9 * time.Minute)
	})
}

func TestAChargeBesideAReceiptIsOwedWhole(t *testing.T) {
	onBothBackends(t, tenThousandAMinute(""), func(r *rig) {
		r.call(append(byReceipt(r.call("k=other"), 100), "k=1 x1000")...)
		r.owesFor(9*time.Minute + time.Second)
	})
}

func TestDeniedCallsThatAreAlwaysChargedLeaveNoDebt(t *testing.T) {
	onBothBackends(t, tenThousandAMinute("charge: always"), func(r *rig) {
		r.count(300, "k=flood x100")
		r.call("k=download x1000")
		r.count(20, "k=downloads x1000")
		for key, minutes := range map[string]int64{"flood": 2, "download": 2, "downloads": 2} {
			r.equal("the buckets used by "+key, (r.used("k="+key)+5e14)/1e15, minutes)
		}
	})
}
