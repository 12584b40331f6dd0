package decision

import (
	"fmt"
	"testing"
)

const alternatives = `descriptors:
- {key: pace, rate_limit: {unit: second, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5s}}}
- {key: spent, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}
- {key: spare, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 100}}
- {key: soon, quota_mode: true, rate_limit: {unit: second, unit_multiplier: 2, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5s}}}
- {key: late, quota_mode: true, rate_limit: {unit: second, unit_multiplier: 4, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5s}}}`

func TestADelayIgnoresASpentAlternativeWhileAnotherHasRoom(t *testing.T) {
	onBothBackends(t, alternatives, func(r *rig) {
		r.admits(1, 1, "spent=1")
		r.admits(5, 5, "pace=1", "spent=1", "spare=1")
		r.equal("the holds", fmt.Sprint(r.holds), "[1s 1s 1s 1s]")
	})
}

func TestADelayWaitsForTheAlternativeThatRecoversFirst(t *testing.T) {
	onBothBackends(t, alternatives, func(r *rig) {
		r.admits(2, 2, "spent=1", "late=1", "soon=1")
		r.equal("the holds", fmt.Sprint(r.holds), "[2s]")
	})
}

func TestShadowModeCountsADelayBesideASpentAlternativeAsPassed(t *testing.T) {
	onBothBackends(t, alternatives, func(r *rig) {
		r.Answers.Shadow = true
		r.admits(1, 1, "pace=1", "spent=1")
		r.admits(1, 1, "pace=1", "spent=1", "spare=1")
		r.equal("the calls left", r.left("spare=1"), 99)
	})
}

func TestASpentAlternativeThatChargesDenialsStaysSpentOnALaterTry(t *testing.T) {
	const charging = `
- {key: charging, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1, charge: always}}`
	onBothBackends(t, alternatives+charging, func(r *rig) {
		r.admits(1, 1, "charging=1", "soon=1")
		// To each try it is as if another call had taken what the bucket regained.
		r.frozen = true
		r.admits(0, 1, "charging=1", "soon=1")
		r.frozen = false
		r.admits(1, 1, "charging=1", "soon=1")
	})
}
