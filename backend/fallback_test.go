package backend_test

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// outage returns one replica of three, whose shared store fails while *down.
func outage(clock *testenv.Clock, down *bool) *backend.Fallback {
	shared := &hooked{memory.New(100, clock.Now), func([]backend.Request) error {
		if *down {
			return errDown
		}
		return nil
	}}
	return &backend.Fallback{Shared: shared, Local: memory.New(100, clock.Now), Replicas: func() int { return 3 }, Failed: func(error) {}}
}

func TestAShareOfASmallBucketKeepsToAShareOfItsRate(t *testing.T) {
	for algorithm := range backend.Counter + 1 {
		clock := testenv.NewClock()
		store, passed := outage(clock, new(true)), 0
		for range 3000 {
			if admitted, _, _ := decide(store, perSecond(algorithm, "a", 12)); admitted {
				passed++
			}
			clock.Advance(10 * time.Millisecond)
		}
		if passed != 10 {
			t.Errorf("algorithm %d: one replica of three passed %d in 30 s, at 1 a second", algorithm, passed)
		}
	}
}

func TestAllowPassesWhateverTheLocalBucketHolds(t *testing.T) {
	store, r := outage(testenv.NewClock(), new(true)), perSecond(backend.LeakyBucket, "a", 2)
	_, _, _ = decide(store, r)
	r.OnError = backend.FailAllow
	if admitted, results, _ := decide(store, r); !admitted || results[0].Denied || results[0].Wait > 0 {
		t.Errorf("behind a call that was counted locally, the answer is %+v", results[0])
	}
}

func TestARefundGoesOnlyWhereItsChargeWent(t *testing.T) {
	for algorithm := range backend.Counter + 1 {
		down := false
		store, charge := outage(testenv.NewClock(), &down), perSecond(algorithm, "a", 2)
		charge.MaxDelay = time.Hour
		refundOf := func(results []backend.Result) backend.Request {
			r := charge
			r.Op, r.Cost, r.Undoes = backend.Refund, 1, results[0].Reading
			return r
		}
		_, inShared, _ := decide(store, charge)
		down = true
		_, inLocal, _ := decide(store, charge)
		_, _, _ = decide(store, refundOf(inShared))
		if got := used(store.Local, charge); got != 2 {
			t.Errorf("algorithm %d: a refund of a shared charge left %d of 2 in the local bucket", algorithm, got)
		}
		down = false
		_, _, _ = decide(store, refundOf(inLocal), refundOf(inShared))
		if shared, local := used(store, charge), used(store.Local, charge); shared != 1 || local != 1 {
			t.Errorf("algorithm %d: a refund of each left %d shared and %d local", algorithm, shared, local)
		}
	}
}
