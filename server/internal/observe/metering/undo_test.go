package metering

import (
	"testing"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func TestUnitsAreTakenBackOnlyForARequestThatWasNotForwarded(t *testing.T) {
	r := newRig(t)
	r.Undo(r.call("app=alice").IssuedReceipt, decision.NotForwarded)
	r.Undo(r.call("app=alice").IssuedReceipt, decision.MaybeForwarded)
	r.expect("alice", "2 0 2 e:tokens=200 u:tokens=100")
}
