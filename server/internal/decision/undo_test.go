package decision

import (
	"context"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const undoRules = `
meters: {tokens: {default: 100}, dollars: {default: 2}}
descriptors:
- {key: places, rate_limit: {max_concurrent: 2}}
- {key: tokens, rate_limit: {unit: day, requests_per_unit: 1000, meter: tokens, ALGORITHM}}
- {key: dollars, rate_limit: {unit: day, requests_per_unit: 10, meter: dollars, ALGORITHM}}
- {key: calls, rate_limit: {unit: day, requests_per_unit: 10}}`

// receiptOf makes a call that must pass, and returns the text of its receipt.
func (r *rig) receiptOf(descriptors ...string) string {
	r.Helper()
	return strings.TrimPrefix(r.enter(descriptors...), "tollgate.receipt=")
}

func TestUndoingFreesPlacesAndRefundsOnlyWhatWasNotForwarded(t *testing.T) {
	forEveryAlgorithm(t, undoRules, func(r *rig, _ func(string)) {
		call := []string{"places=a", "tokens=a", "dollars=a", "calls=a"}
		expectLeft := func(places, tokens, dollars int) {
			r.Helper()
			got := [3]int{r.left("places=a"), r.left("tokens=a"), r.left("dollars=a")}
			r.equal("the places, tokens and dollars left", got, [3]int{places, tokens, dollars})
		}
		r.enter("places=a")
		hungUp := r.receiptOf(call...)
		expectLeft(0, 900, 8)
		r.Undo(hungUp, NotForwarded)
		expectLeft(1, 1000, 10)

		timedOut := r.receiptOf(call...)
		r.Undo(hungUp, NotForwarded)
		expectLeft(0, 900, 8)
		r.Undo(timedOut, MaybeForwarded)
		expectLeft(1, 900, 8)
		r.equal("the calls left", r.left("calls=a"), 8)
	})
}

func TestUndoingAnAnswerWithoutPlaces(t *testing.T) {
	onBothBackends(t, strings.ReplaceAll(undoRules, ", ALGORITHM", ""), func(r *rig) {
		r.Undo("", NotForwarded)
		r.Undo(r.receiptOf("tokens=a"), MaybeForwarded)
		r.Undo(r.receiptOf("tokens=a x3"), NotForwarded)
		r.equal("the tokens left", r.left("tokens=a"), 900)

		// The receipt is enough, whatever has become of the rules.
		unused := r.receiptOf("tokens=a")
		r.load(oneLimit("max_concurrent: 1"))
		r.Undo(unused, NotForwarded)
		r.load(strings.ReplaceAll(undoRules, ", ALGORITHM", ""))
		r.equal("the tokens left after an edit", r.left("tokens=a"), 900)
	})
}

func TestACallerThatHasGoneIsUndoneEvenIfItsCallNeedsNoWait(t *testing.T) {
	onBothBackends(t, strings.ReplaceAll(undoRules, ", ALGORITHM", ""), func(r *rig) {
		gone, leave := context.WithCancel(r.Context())
		leave()
		_, err := r.send(gone, testenv.Call("d", "places=a", "tokens=a"))
		testenv.Must(r, err)
		r.equal("the places left", r.left("places=a"), 2)
		r.equal("the tokens left", r.left("tokens=a"), 900)
	})
}
