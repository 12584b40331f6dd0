package history_test

import (
	"strconv"
	"testing"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodInOneDomainLeavesAnotherItsShareOfIDs(t *testing.T) {
	clock := testenv.NewClock()
	r := newReplica(t, history.NewMemory(1<<20, clock.Now), clock)
	r.Keep(map[string]history.Retention{"a {domain}": usual, "noisy": usual})
	r.Bounds.HeldUnregistered = 40
	// The second round shows that what has been written no longer counts against the share.
	for range 2 {
		for i := range 100 {
			r.Recorder.Domain("noisy").Add("stranger"+strconv.Itoa(i), clock.Now(), oneCall)
		}
		for i := range 11 {
			r.Add("stranger"+strconv.Itoa(i), clock.Now(), oneCall)
		}
		r.flush()
	}
	equal(t, "the calls of the last id within the share", r.allowed("stranger9"), 2)
	equal(t, "the calls of the next", r.allowed("stranger10"), 0)
}
