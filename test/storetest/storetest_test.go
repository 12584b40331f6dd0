package storetest

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
)

// A recorder notes that a check has failed, without failing the test that runs it.
type recorder struct {
	testing.TB
	failed atomic.Bool
}

func (r *recorder) Errorf(string, ...any) { r.failed.Store(true) }

func (r *recorder) Fatalf(string, ...any) {
	r.failed.Store(true)
	runtime.Goexit()
}

// A brokenStore is a memory store with a fault in front of it.
type brokenStore struct {
	sound *memory.Store
	fault fault
	// earlier is for a fault that keeps requests.
	earlier []backend.Request
}

type fault func(s *brokenStore, requests []backend.Request, results []backend.Result)

func (s *brokenStore) Take(_ time.Time, requests []backend.Request, results []backend.Result) error {
	s.fault(s, requests, results)
	return nil
}

// TryTake charges the call, and says that it has not.
func (s *brokenStore) TryTake(requests []backend.Request, results []backend.Result) bool {
	s.fault(s, requests, results)
	return false
}

func decidesSoundly(s *brokenStore, requests []backend.Request, results []backend.Result) {
	s.sound.TryTake(requests, results)
}

func decidesEachAlone(s *brokenStore, requests []backend.Request, results []backend.Result) {
	for i := range requests {
		decidesSoundly(s, requests[i:i+1], results[i:i+1])
	}
}

func misreads(change func(*backend.Request)) fault {
	return func(s *brokenStore, requests []backend.Request, results []backend.Result) {
		requests = slices.Clone(requests)
		for i := range requests {
			change(&requests[i])
		}
		decidesSoundly(s, requests, results)
	}
}

func mistakes(op, other backend.Op) fault {
	return misreads(func(r *backend.Request) {
		if r.Op == op {
			r.Op = other
		}
	})
}

// chargesLater copies the requests, but not their keys.
func chargesLater(s *brokenStore, requests []backend.Request, results []backend.Result) {
	decidesSoundly(s, s.earlier, make([]backend.Result, len(s.earlier)))
	s.earlier = slices.Clone(requests)
	mistakes(backend.Take, backend.Probe)(s, requests, results)
}

// checksThenCharges lets other callers in between the two.
func checksThenCharges(s *brokenStore, requests []backend.Request, results []backend.Result) {
	mistakes(backend.Take, backend.Probe)(s, requests, results)
	if !backend.Admits(requests, results) {
		return
	}
	time.Sleep(time.Millisecond)
	decidesEachAlone(s, requests, make([]backend.Result, len(requests)))
}

func TestTheSuiteCatchesABrokenStore(t *testing.T) {
	for name, c := range map[string]struct {
		fault    fault
		caughtBy func(*fixture)
	}{
		"decides each request alone": {decidesEachAlone, isAllOrNothing},
		"ignores Always":             {misreads(func(r *backend.Request) { r.Always = false }), chargesAlways},
		"ignores Advisory":           {misreads(func(r *backend.Request) { r.Advisory = false }), passesAdvisory},
		"ignores Quota":              {misreads(func(r *backend.Request) { r.Quota = 0 }), treatsGroupsAsAlternatives},
		"ignores Undoes":             {misreads(func(r *backend.Request) { r.Undoes.At = 0 }), ignoresALateRefund},
		"charges a Probe":            {mistakes(backend.Probe, backend.Take), looksWithoutCharging},
		"ignores a Refund":           {mistakes(backend.Refund, backend.Peek), refundsACharge},
		"ignores a Reset":            {mistakes(backend.Reset, backend.Peek), resetsOneBucket},
		"keeps its keys":             {chargesLater, keepsNoReference},
		"charges when it declines":   {decidesSoundly, triesWithoutHarm},
		"checks and then charges":    {checksThenCharges, neverOverAdmits},
	} {
		subject := Subject{Open: func(_ testing.TB, now func() time.Time) backend.Store {
			return &brokenStore{sound: memory.New(1000, now), fault: c.fault}
		}}
		r := &recorder{TB: t}
		// On a virtual clock, every caller checks before any that sleeps can charge.
		synctest.Test(t, func(*testing.T) {
			// The check has a goroutine of its own, since Fatalf ends it.
			var checking sync.WaitGroup
			checking.Go(func() { c.caughtBy(newFixture(r, subject, backend.TokenBucket)) })
			checking.Wait()
		})
		if !r.failed.Load() {
			t.Errorf("a store that %s passed", name)
		}
	}
}
