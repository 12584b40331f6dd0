package backend_test

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func placeIn(key string, places int64, name uint64) backend.Request {
	shape := &backend.Shape{Algorithm: backend.Concurrent, Capacity: places, Price: 1, Period: 60e6}
	return backend.Request{Key: []byte(key), Shape: shape, Cost: 1, Place: name}
}

// countTakes returns a store that counts how often the key "shared" is charged.
func countTakes(takes *atomic.Int64) *hooked {
	return &hooked{memory.New(100, testenv.NewClock().Now), func(requests []backend.Request) error {
		if slices.ContainsFunc(requests, func(r backend.Request) bool { return string(r.Key) == "shared" && r.Op == backend.Take }) {
			takes.Add(1)
		}
		return nil
	}}
}

func TestADeniedCallNeverHoldsASharedPlace(t *testing.T) {
	for name, own := range map[string]func(call uint64) backend.Request{
		"over its rate":   func(uint64) backend.Request { return perSecond(backend.TokenBucket, "own", 12) },
		"over its places": func(call uint64) backend.Request { return placeIn("own", 1, call) },
	} {
		var takes atomic.Int64
		store := countTakes(&takes)
		for call := range uint64(10) {
			admitted, results, err := decide(byKey(store), placeIn("shared", 3, call+1), own(call+1))
			testenv.Must(t, err)
			if admitted != (call == 0) || results[0].Used != 1 {
				t.Errorf("%s: call %d was admitted: %v, with %d shared places held", name, call, admitted, results[0].Used)
			}
		}
		if takes.Load() != 1 {
			t.Errorf("%s: a shared place was taken %d times, want once", name, takes.Load())
		}
	}
}

// A remembering store has an answer at hand for the key "own", as Redis has after a denial.
type remembering struct{ *hooked }

func (s remembering) TryTake(requests []backend.Request, results []backend.Result) bool {
	return string(requests[0].Key) == "own" && backend.TryTake(s.Store, requests, results)
}

func TestARememberedDenialSparesTheOtherBucketsACharge(t *testing.T) {
	var takes atomic.Int64
	store := remembering{countTakes(&takes)}
	for call := range 10 {
		admitted, _, err := decide(byKey(store), perSecond(backend.TokenBucket, "shared", 1), perSecond(backend.TokenBucket, "own", 12))
		testenv.Must(t, err)
		if admitted != (call == 0) {
			t.Errorf("call %d was admitted: %v", call, admitted)
		}
	}
	if takes.Load() != 1 {
		t.Errorf("the shared bucket was charged %d times, want once", takes.Load())
	}
}
