package metering

import (
	"testing"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

func TestACallIsTakenBackOnlyForARequestThatWasNotForwarded(t *testing.T) {
	r := newRig(t)
	r.Undo(r.call("app=alice").IssuedReceipt(), decision.NotForwarded)
	r.Undo(r.call("app=alice").IssuedReceipt(), decision.MaybeForwarded)
	r.expect("alice", "1 0 1 e:tokens=100 u:tokens=100")
}
