package decision

import "testing"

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
