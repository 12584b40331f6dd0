package backend_test

import (
	"errors"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A hooked store runs a step of the test before each call, which may fail it.
type hooked struct {
	backend.Store
	before func([]backend.Request) error
}

func (h *hooked) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if err := h.before(requests); err != nil {
		return err
	}
	return h.Store.Take(deadline, requests, results)
}

func perSecond(algorithm backend.Algorithm, key string, cost int64) backend.Request {
	shape := &backend.Shape{Algorithm: algorithm, Capacity: 12, Price: 1, Period: 1e6, Gain: 12, Every: 1e6}
	return backend.Request{Key: []byte(key), Shape: shape, Cost: cost}
}

func decide(store backend.Store, requests ...backend.Request) (admitted bool, results []backend.Result, err error) {
	results = make([]backend.Result, len(requests))
	err = store.Take(time.Time{}, requests, results)
	return err == nil && backend.Admits(requests, results), results, err
}

func used(store backend.Store, r backend.Request) int64 {
	r.Op = backend.Peek
	_, results, _ := decide(store, r)
	return results[0].Used
}

func byKey(store backend.Store) backend.Split {
	return func(r *backend.Request) backend.Route {
		return backend.Route{Store: store, Partition: uint64(r.Key[0])}
	}
}

var errDown = errors.New("down")

func TestSplitTakesBackWhatADeniedOrFailedCallCharged(t *testing.T) {
	for algorithm := range backend.Counter + 1 {
		store := &hooked{memory.New(100, testenv.NewClock().Now), func(requests []backend.Request) error {
			if requests[0].Key[0] == 'x' {
				return errDown
			}
			return nil
		}}
		a, always := perSecond(algorithm, "a", 5), perSecond(algorithm, "b", 2)
		a.MaxDelay, always.MaxDelay, always.Always = time.Hour, time.Hour, true

		admitted, results, _ := decide(byKey(store), a, always, perSecond(algorithm, "c", 13))
		_, _, err := decide(byKey(store), a, always, perSecond(algorithm, "x", 1))
		if admitted || results[0].Used != 0 || !errors.Is(err, errDown) || used(store, a) != 0 || used(store, always) != 4 {
			t.Errorf("algorithm %d: admitted %v, error %v, used %d and %d", algorithm, admitted, err, used(store, a), used(store, always))
		}
	}
}

func TestALateRefundGivesBackNothingThatHadLapsed(t *testing.T) {
	for algorithm := range backend.Counter + 1 {
		clock := testenv.NewClock()
		local := memory.New(100, clock.Now)
		store := &hooked{local, func(requests []backend.Request) error {
			if requests[0].Op == backend.Refund {
				clock.Advance(2 * time.Second)
				_, _, _ = decide(local, perSecond(algorithm, "a", 12))
			}
			return nil
		}}
		_, _, _ = decide(byKey(store), perSecond(algorithm, "a", 5), perSecond(algorithm, "b", 13))
		if got := used(local, perSecond(algorithm, "a", 0)); got != 12 {
			t.Errorf("algorithm %d: another call's 12 tokens became %d", algorithm, got)
		}
	}
}

func TestSplitKeepsQuotaGroupsAsAlternatives(t *testing.T) {
	store := byKey(memory.New(100, testenv.NewClock().Now))
	a, b, plain := perSecond(backend.TokenBucket, "a", 12), perSecond(backend.TokenBucket, "b", 6), perSecond(backend.TokenBucket, "c", 1)
	a.Quota, b.Quota = 1, 2
	for _, want := range []bool{true, true, false} {
		if admitted, _, _ := decide(store, a, b, plain); admitted != want {
			t.Errorf("admitted is %v, want %v", admitted, want)
		}
	}
	if got := used(store, plain); got != 2 {
		t.Errorf("the other limit was charged %d times", got)
	}
}

func TestFallbackAnswersByPolicy(t *testing.T) {
	failures := 0
	store := &backend.Fallback{
		Shared: &hooked{before: func([]backend.Request) error { return errDown }}, Local: memory.New(100, testenv.NewClock().Now),
		Replicas: func() int { return 3 }, Failed: func(error) { failures++ },
	}
	for _, c := range []struct {
		key    string
		policy backend.Policy
		cost   int64
		passes int
	}{
		{"share", backend.FailLocal, 1, 4},
		{"larger than a share", backend.FailLocal, 7, 1},
		{"larger than the limit", backend.FailLocal, 13, 0},
		{"allow", backend.FailAllow, 1, 20},
		{"deny", backend.FailDeny, 1, 0},
		{"error", backend.FailError, 1, 0},
	} {
		request, passed := perSecond(backend.TokenBucket, c.key, c.cost), 0
		request.OnError = c.policy
		for range 20 {
			admitted, _, err := decide(store, request)
			if admitted {
				passed++
			}
			if (err != nil) != (c.policy == backend.FailError) {
				t.Fatalf("%s: the error is %v", c.key, err)
			}
		}
		if passed != c.passes {
			t.Errorf("%s: %d passed, want %d", c.key, passed, c.passes)
		}
	}
	if failures != 120 {
		t.Errorf("%d failures were reported", failures)
	}
}
