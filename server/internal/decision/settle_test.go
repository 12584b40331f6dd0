package decision

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A form returns the descriptors that settle the meter m of an answered call.
type form func(answer *rlsv3.RateLimitResponse, total int, call ...string) []string

func byReceipt(answer *rlsv3.RateLimitResponse, total int, _ ...string) []string {
	return []string{fmt.Sprintf("tollgate.receipt=%s,meter=m x%d", note(answer, "receipt_d"), total)}
}

func byShortReceipt(answer *rlsv3.RateLimitResponse, total int, call ...string) []string {
	settling := []string{fmt.Sprintf("tollgate.settle=%s x%d", shortReceipt(answer, "m"), total)}
	for _, descriptor := range call {
		settling = append(settling, strings.Fields(descriptor)[0]+" x0")
	}
	return settling
}

func inEachForm(t *testing.T, test func(t *testing.T, settling form)) {
	t.Run("receipt", func(t *testing.T) { test(t, byReceipt) })
	t.Run("short", func(t *testing.T) { test(t, byShortReceipt) })
}

const budgets = `meters: {m: {default: 200}, other: {}}
descriptors:
- {key: k, rate_limit: {unit: hour, requests_per_unit: 2000, meter: m, ALGORITHM}}
- {key: bytes, rate_limit: {unit: hour, requests_per_unit: 1000}}`

func TestSettlingCorrectsWhatEachBucketPaid(t *testing.T) {
	inEachForm(t, func(t *testing.T, settling form) {
		forEveryAlgorithm(t, budgets, func(r *rig, _ func(string)) {
			r.admits(1, 1, settling(r.call("k=hits x5"), 0, "k=hits")...)
			r.equal("what five hits settled at 0 leave", r.left("k=hits"), 2000)

			r.call("k=probed x5")
			r.admits(1, 1, settling(r.call("k=charged", "k=probed x0"), 50, "k=charged", "k=probed")...)
			r.equal("what is left", fmt.Sprint(r.left("k=charged"), r.left("k=probed")), "1950 950")
		})
	})
}

func TestASettlementShowsNoLimitThatItsCallDidNot(t *testing.T) {
	for _, secret := range []string{"hidden: true", "on_exceeded: {action: flag}", "on_exceeded: {action: shadow}"} {
		r := inMemory(t, `meters: {m: {}}
descriptors:
- {key: k, rate_limit: {unit: hour, requests_per_unit: 2000, meter: m, `+secret+`}}
- {key: j, rate_limit: {max_concurrent: 5, `+secret+`}}`)
		status := r.call(byReceipt(r.call("k=1", "j=1"), 50)...).GetStatuses()[0]
		r.equal("with "+secret+", the limit shown", status.GetCurrentLimit().GetRequestsPerUnit(), uint32(0))
	}
}

func TestAChargeBesideAReceiptLands(t *testing.T) {
	inEachForm(t, func(t *testing.T, settling form) {
		onBothBackends(t, strings.Replace(budgets, "ALGORITHM", "", 1), func(r *rig) {
			r.admits(1, 1, append(settling(r.call("k=1"), 50, "k=1"), "bytes=1 x500")...)
			r.equal("what is left", fmt.Sprint(r.left("k=1"), r.left("bytes=1")), "1950 500")
			r.admits(0, 1, append(settling(r.call("k=1"), 50, "k=1"), "bytes=1 x600")...)
			r.equal("what an overdraft leaves", fmt.Sprint(r.left("k=1"), r.left("bytes=1")), "1900 0")
		})
	})
}

const thousandInThreeSeconds = "meters: {m: {default: 200}}\ndescriptors: [{key: k, rate_limit: {unit: second, unit_multiplier: 3, requests_per_unit: 1000, meter: m, ALGORITHM}}]"

func TestALateSettlementGivesBackNothingThatHasLapsed(t *testing.T) {
	inEachForm(t, func(t *testing.T, settling form) {
		forEveryAlgorithm(t, thousandInThreeSeconds, func(r *rig, _ func(string)) {
			var answers []*rlsv3.RateLimitResponse
			for range 5 {
				answers = append(answers, r.call("k=1"))
			}
			r.clock.Advance(6 * time.Second)
			r.admits(5, 9, "k=1")
			for _, answer := range answers {
				r.call(settling(answer, 10, "k=1")...)
			}
			r.admits(0, 9, "k=1")
		})
	})
}

func TestACorrectionLeavesWithItsCharge(t *testing.T) {
	for algorithm, want := range map[string]string{"sliding_log": "200 1000", "sliding_window": "200 600"} {
		onBothBackends(t, strings.Replace(thousandInThreeSeconds, "ALGORITHM", "algorithm: "+algorithm, 1), func(r *rig) {
			answer := r.call("k=1")
			r.clock.Advance(map[string]time.Duration{"sliding_log": 2 * time.Second, "sliding_window": 3 * time.Second}[algorithm])
			r.call(byReceipt(answer, 800)...)
			before := r.left("k=1")
			r.clock.Advance(1500 * time.Millisecond)
			r.equal("what is left, and later", fmt.Sprint(before, r.left("k=1")), want)
		})
	}
}

func TestACallThatOutlastsItsChargeStillPaysTheRest(t *testing.T) {
	forEveryAlgorithm(t, thousandInThreeSeconds, func(r *rig, _ func(string)) {
		answer := r.call("k=1")
		r.clock.Advance(time.Minute)
		r.call(byReceipt(answer, 900)...)
		r.equal("what is left", r.left("k=1"), 300)
	})
}

func TestAReceiptOutlastsItsRules(t *testing.T) {
	limit := func(amount string) string {
		return "meters: {m: {default: 100}}\n" + oneLimit("unit: month, calendar: Europe/Paris, meter: m, requests_per_unit: "+amount)
	}
	onBothBackends(t, limit("1000"), func(r *rig) {
		first, second := r.call("k=1"), r.call("k=1")
		r.load(limit("10"))
		r.call(byReceipt(first, 600)...)
		r.load("")
		r.call(byReceipt(second, 30)...)
		r.load(limit("1000"))
		r.equal("what is left", r.left("k=1"), 370)
	})
}

func TestAnExtraPastTheOverdraftLeavesWithItsCharge(t *testing.T) {
	onBothBackends(t, strings.Replace(thousandInThreeSeconds, "ALGORITHM", "algorithm: sliding_log", 1), func(r *rig) {
		first := r.call("k=1")
		r.clock.Advance(time.Second)
		r.call("k=1")
		r.call(byReceipt(first, 5000)...)
		r.clock.Advance(2 * time.Second)
		r.equal("what the second call alone leaves", r.left("k=1"), 800)
	})
}

func TestLateExtrasLeaveRoomForTheLastCallThatFits(t *testing.T) {
	r := inMemory(t, "meters: {m: {default: 2}}\n"+oneLimit("unit: second, requests_per_unit: 12, meter: m, algorithm: fixed_window"))
	var settlements [][]string
	for range 4 {
		settlements = append(settlements, byReceipt(r.call("k=1"), 3))
	}
	r.clock.Advance(time.Second)
	for _, settling := range settlements {
		r.call(settling...)
	}
	r.admits(1, 1, "k=1 x4")
}

func TestSettlingTwiceCorrectsOnce(t *testing.T) {
	forEveryAlgorithm(t, budgets, func(r *rig, _ func(string)) {
		r.call("k=1 x4")
		settling := byReceipt(r.call("k=1"), 50)
		r.admits(3, 3, append(settling, settling...)...)
		r.equal("what is left", r.left("k=1"), 1150)
	})
}

func TestSettlingTwiceTeachesOnceEvenIfNothingIsOwed(t *testing.T) {
	r := inMemory(t, "meters: {m: {default: 90, learn: {by: [k]}}}\n"+oneLimit("unit: day, requests_per_unit: 1000, meter: m"))
	asEstimated := byReceipt(r.call("k=1"), 90)
	r.call(asEstimated...)
	r.call(byReceipt(r.call("k=1"), 30)...)
	r.call(asEstimated...)
	r.equal("the prediction", shortReceipt(r.call("k=1"), "m"), "m=70")
}

func TestEachMeterOfAReceiptSettlesAlone(t *testing.T) {
	r := inMemory(t, `meters: {m: {default: 10}, n: {default: 20}, unused: {}}
descriptors:
- {key: k, cost: 2, rate_limits: [{unit: day, requests_per_unit: 100, meter: m}]}
- {key: j, rate_limits: [{unit: day, requests_per_unit: 100, meter: n}]}`)
	text := "tollgate.receipt=" + note(r.call("k=1", "j=1"), "receipt_d")
	r.admits(1, 1, text, text+",meter=unused x9", "meter=n,"+text+" x5")
	r.equal("what is left", fmt.Sprint(r.left("k=1"), r.left("j=1")), "80 95")
	r.admits(1, 1, text+",meter=m x30")
	r.equal("what the other meter leaves", r.left("k=1"), 40)
}

func TestABadReceiptIsInvalidAndChangesNothing(t *testing.T) {
	rules := strings.Replace(budgets, "ALGORITHM", "", 1)
	r := inMemory(t, rules)
	good := note(r.call("k=1"), "receipt_d")
	refused := func(want, domain, descriptor string) {
		t.Helper()
		_, err := r.send(r.Context(), testenv.Call(domain, "bytes=1 x5", descriptor))
		if !errors.Is(err, descriptors.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", descriptor, err, want)
		}
	}
	for i := range good {
		changed := []byte(good)
		changed[i] ^= 1
		refused("tollgate.receipt is", "d", "tollgate.receipt="+string(changed)+",meter=m x0")
		refused("damaged", "d", "tollgate.receipt="+good[:i]+",meter=m x0")
	}
	refused("later release", "d", "tollgate.receipt=r2"+good[2:]+",meter=m x0")
	refused(`for the domain "d"`, "e", "tollgate.receipt="+good+",meter=m x0")
	refused(`a meter "typo"`, "d", "tollgate.receipt="+good+",meter=typo x0")
	refused("true total", "d", "tollgate.receipt="+good+",meter=m")
	refused("true total", "d", "tollgate.receipt="+good+",meter=m -5")
	r.equal("what is left", fmt.Sprint(r.left("k=1"), r.left("bytes=1")), "1800 1000")

	r.options.KeyPrefix = "staging"
	r.load(rules)
	refused("--key-prefix", "d", "tollgate.receipt="+good+",meter=m x0")
}

func TestAReceiptIsBounded(t *testing.T) {
	r := inMemory(t, strings.Replace(budgets, "ALGORITHM", "", 1))
	var call []string
	for i := range descriptors.MaxDescriptors {
		call = append(call, "k="+strconv.Itoa(i))
	}
	answer := r.call(call...)
	if size := len(note(answer, "receipt_d")); size > 8192 || r.overflows.Load() != 1 {
		t.Errorf("the receipt has %d bytes, after %d overflows", size, r.overflows.Load())
	}
	r.call(byReceipt(answer, 0)...)
	r.equal("what the first and last have left", fmt.Sprint(r.left("k=0"), r.left("k=1023")), "2000 1800")
}

func TestAReceiptTeachesTheWeightOfOneHit(t *testing.T) {
	r := inMemory(t, learns+oneLimit("unit: day, requests_per_unit: 1000, meter: m"))
	r.call(byReceipt(r.call("k=1 x4", "operation=heavy"), 360)...)
	r.equal("the prediction", shortReceipt(r.call("k=2", "operation=heavy"), "m"), "m=90")
}
