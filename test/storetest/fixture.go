package storetest

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const (
	// usualLimit is the calls that a fixture's buckets hold, unless a test sets another.
	usualLimit = 3
	period     = time.Hour
)

// A fixture is an empty store, and one algorithm to try on it. It speaks in calls, so that
// one test serves every algorithm. Its clock stands still unless the test moves it.
type fixture struct {
	testing.TB
	subject   Subject
	algorithm backend.Algorithm
	store     backend.Store
	clock     *testenv.Clock
	limit     int64 // the calls that each bucket holds
	places    atomic.Uint64
}

func newFixture(t testing.TB, subject Subject, algorithm backend.Algorithm) *fixture {
	clock := testenv.NewClock()
	return &fixture{
		TB:        t,
		subject:   subject,
		algorithm: algorithm,
		store:     subject.Open(t, clock.Now),
		clock:     clock,
		limit:     usualLimit,
	}
}

// price returns the tokens in one call.
func (f *fixture) price() int64 {
	if f.algorithm == backend.Counter || f.algorithm == backend.Concurrent {
		return 1 // their tokens are whole hits or places
	}
	// An estimated level may be a token short, which must not look like a call.
	return 1_000_000
}

func (f *fixture) shares() int64 { return max(f.subject.SharesAmong, 1) }

// request returns a request to charge one call to a bucket. Each bucket has its own hash
// tag, so a store that divides calls may divide these.
func (f *fixture) request(bucket string) backend.Request {
	capacity := f.limit * f.price() * f.shares()
	r := backend.Request{
		Key: []byte("{" + bucket + "}"),
		Shape: &backend.Shape{
			Algorithm: f.algorithm,
			Capacity:  capacity,
			Period:    period.Microseconds(),
			Price:     float64(f.price()),
			Gain:      capacity,
			Every:     period.Microseconds(),
		},
		Cost: f.price(),
		// A leaky bucket drains within a period, so it denies only when it is full.
		MaxDelay: period,
	}
	switch f.algorithm {
	case backend.Concurrent:
		r.Place = f.places.Add(1)
	case backend.Acceleration:
		// This is how long a guard remembers a caller, which must be past the next period.
		r.Shape.Every = (4 * period).Microseconds()
		r.Always = true
	}
	return r
}

// withOp returns a request for one call that does something other than charge it.
func (f *fixture) withOp(op backend.Op, bucket string) backend.Request {
	r := f.request(bucket)
	r.Op = op
	return r
}

// call decides a call that must not fail.
func (f *fixture) call(requests ...backend.Request) []backend.Result {
	f.Helper()
	// Callers reuse their results, so the store must overwrite whatever it finds there.
	results := make([]backend.Result, len(requests))
	for i := range results {
		results[i] = backend.Result{Denied: true, Failed: true}
	}
	testenv.Must(f, f.store.Take(time.Time{}, requests, results))
	for i, result := range results {
		if result.Failed {
			f.Fatalf("request %d is marked Failed, with no error", i)
		}
	}
	return results
}

func (f *fixture) mustAdmit(requests ...backend.Request) []backend.Result {
	f.Helper()
	results := f.call(requests...)
	if !backend.Admits(requests, results) {
		f.Fatalf("the call was denied: %+v", results)
	}
	return results
}

func (f *fixture) mustDeny(requests ...backend.Request) []backend.Result {
	f.Helper()
	results := f.call(requests...)
	if backend.Admits(requests, results) {
		f.Fatalf("the call was admitted: %+v", results)
	}
	return results
}

// use makes so many calls to a bucket, all of which must pass.
func (f *fixture) use(bucket string, calls int64) {
	f.Helper()
	for range calls {
		f.mustAdmit(f.request(bucket))
	}
}

// wantRoom checks that a bucket admits exactly so many more calls, and uses them up.
func (f *fixture) wantRoom(bucket string, calls int64) {
	f.Helper()
	f.use(bucket, calls)
	f.mustDeny(f.request(bucket))
}

// calls returns the level in a result, to the nearest call.
func (f *fixture) calls(result backend.Result) int64 {
	perCall := f.price() * f.shares()
	return (result.Used + perCall/2) / perCall
}

// level returns the calls that count against a bucket.
func (f *fixture) level(bucket string) int64 {
	f.Helper()
	r := f.withOp(backend.Peek, bucket)
	r.Cost = 0
	r.Fresh = true
	return f.calls(f.call(r)[0])
}

func (f *fixture) wantLevel(bucket string, want int64) {
	f.Helper()
	if got := f.level(bucket); got != want {
		f.Errorf("bucket %s counts %d calls, want %d", bucket, got, want)
	}
}

// wantDenials checks which of a call's requests were denied.
func (f *fixture) wantDenials(results []backend.Result, want ...bool) {
	f.Helper()
	for i, result := range results {
		if result.Denied != want[i] {
			f.Errorf("request %d has Denied %v, want %v", i, result.Denied, want[i])
		}
	}
}

// refundOf returns the request that takes back a charge.
func refundOf(charge backend.Request, result backend.Result) backend.Request {
	charge.Op = backend.Refund
	charge.Undoes = result.Reading
	return charge
}

func always(r backend.Request) backend.Request {
	r.Always = true
	return r
}

func advisory(r backend.Request) backend.Request {
	r.Advisory = true
	return r
}

func inGroup(quota uint16, r backend.Request) backend.Request {
	r.Quota = quota
	return r
}
