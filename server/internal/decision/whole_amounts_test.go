package decision

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAMeterWithNoAmountKeepsItsEstimateAndFreesPlaces(t *testing.T) {
	const rules = `meters: {m: {default: 200}}
descriptors:
- {key: k, rate_limit: {unit: hour, requests_per_unit: 2000, meter: m}}
- {key: j, rate_limit: {max_concurrent: 1}}`
	onBothBackends(t, rules, func(r *rig) {
		for _, endings := range [][]string{{"", ",meter=m"}, {",meter=m", ""}, {",meter=m"}} {
			receipt := "tollgate.receipt=" + note(r.call("k=1", "j=1"), "receipt_d")
			var settling []string
			for _, ending := range endings {
				settling = append(settling, receipt+ending)
			}
			r.admits(1, 1, settling...)
			r.equal("the free places", r.left("j=1"), 1)
		}
		r.equal("what three estimates leave", r.left("k=1"), 1400)
	})
}

func TestSavedAllowanceIsRememberedForTenPeriods(t *testing.T) {
	const day, month = 24 * time.Hour, 30 * 24 * time.Hour
	for _, refill := range []string{"interval", "greedy"} {
		onBothBackends(t, oneLimit("unit: month, requests_per_unit: 100, burst: 300, initial: 100, refill: "+refill), func(r *rig) {
			r.admits(1, 1, "k=1 x60")
			r.clock.Advance(91 * day)
			r.admits(300, 301, "k=1")

			// It is full again after three months.
			r.clock.Advance(13*month - 2*day)
			r.admits(1, 1, "k=1 x300")
			r.clock.Advance(13 * month)
			r.admits(100, 101, "k=1")
		})
	}
}

// resetUsage forgets what a descriptor has used, as the admin API does.
func (r *rig) resetUsage(descriptor string) {
	r.Helper()
	d := new(Decision)
	d.Message, _ = proto.Marshal(testenv.Call("d", descriptor))
	testenv.Must(r, r.Match(d))
	testenv.Must(r, r.Inspect(r.Context(), d, func(string, descriptors.Holder) bool { return true }))
}

func TestASettlementAfterAResetGivesBackNothing(t *testing.T) {
	rules := "meters: {m: {default: 1000}}\n" + oneLimit("unit: day, requests_per_unit: 5000, meter: m, ALGORITHM")
	forEveryAlgorithm(t, rules, func(r *rig, _ func(string)) {
		usedLess := r.call("k=1")
		r.resetUsage("k=1")
		r.clock.Advance(time.Millisecond)
		afterReset := r.call("k=1")
		r.call(byReceipt(usedLess, 0)...)
		r.equal("what the second call leaves", r.left("k=1"), 4000)
		r.call(byReceipt(afterReset, 400)...)
		r.equal("what it leaves once settled", r.left("k=1"), 4600)
	})
}
