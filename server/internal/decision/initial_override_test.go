package decision

import "testing"

func TestALimitInTheCallKeepsItsRulesInitial(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 30, initial: 2"), func(r *rig) {
		r.admits(2, 30, "k=equal @30/DAY")
		r.admits(0, 30, "k=equal")
		r.admits(4, 30, "k=higher @60/DAY")
		r.admits(2, 30, "k=lower @10/DAY")
		r.admits(1, 30, "k=least @1/DAY")

		r.load(oneLimit("unit: day, requests_per_unit: 10, burst: 30, initial: 20"))
		r.admits(10, 30, "k=roomy @10/DAY")
		r.load(oneLimit("unit: day, requests_per_unit: 10, burst: 3"))
		r.admits(10, 30, "k=full @10/DAY")
	})
}
