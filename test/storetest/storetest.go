// Package storetest is the conformance suite that every backend.Store runs.
//
// [Run] holds a store to the contract in package backend, once for each algorithm that it
// serves. [RunTimelines] holds an exact store to the arithmetic of docs/algorithms.md. Both
// give the store a clock that moves only when they move it, so nothing here sleeps.
//
// A store that cannot keep a promise says so by a field of its [Subject]. Each such field
// lifts one expectation, and its comment says which and why.
package storetest

import (
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Subject is a kind of store to test.
type Subject struct {
	// Open returns an empty store that reads the time from now. It is called once for each
	// test, and tests run one at a time.
	Open func(t testing.TB, now func() time.Time) backend.Store

	// Algorithms are those that the store serves.
	Algorithms []backend.Algorithm

	// SharesAmong, if not zero, says that the store admits only one share of each limit
	// among this many replicas, as a Fallback does in an outage. Run multiplies its limits
	// by that, so that the share is what it expects.
	SharesAmong int64

	// ChargesBeforeDeciding is for a store that cannot decide a call in one step, and so
	// charges it and takes that back if it is denied. Meanwhile another call may be denied
	// what was about to come back. Under contention it need not admit the whole limit, but
	// it must still never admit more.
	ChargesBeforeDeciding bool

	// FreesPlacesByCount is for a store that ignores the name of a place, since it may have
	// been taken on another replica. A place that is freed twice then frees a further one.
	FreesPlacesByCount bool

	// RefundsAheadOfCharges is for a store that cannot tell a repeated refund from the refund
	// of a charge that another replica has yet to report. Soon after the charge it believes
	// each one, and so admits more than the limit until they lapse.
	RefundsAheadOfCharges bool

	// AnswersLate is for a store that counts a request after it has answered. The request
	// that trips a guard may pass. The store must have caught up once it has answered a
	// Fresh request, which is how Run reads levels and resets buckets.
	AnswersLate bool
}

// Exact returns the algorithms that both the memory store and Redis serve, which are all
// but backend.Estimated.
func Exact() []backend.Algorithm {
	return []backend.Algorithm{
		backend.TokenBucket, backend.LeakyBucket, backend.FixedWindow, backend.SlidingWindow, backend.SlidingLog,
		backend.Counter, backend.Concurrent, backend.Acceleration,
	}
}

var algorithmNames = map[backend.Algorithm]string{
	backend.TokenBucket:   "token_bucket",
	backend.LeakyBucket:   "leaky_bucket",
	backend.FixedWindow:   "fixed_window",
	backend.SlidingWindow: "sliding_window",
	backend.SlidingLog:    "sliding_log",
	backend.Counter:       "counter",
	backend.Estimated:     "estimated",
	backend.Concurrent:    "concurrent",
	backend.Acceleration:  "acceleration",
}

// Run checks each promise of the contract, for each of the subject's algorithms that it
// applies to.
func Run(t *testing.T, subject Subject) {
	if len(subject.Algorithms) == 0 {
		t.Fatal("the subject serves no algorithm, so nothing would be tested")
	}
	for _, algorithm := range subject.Algorithms {
		for _, p := range promises {
			if !p.appliesTo(algorithm) {
				continue
			}
			t.Run(algorithmNames[algorithm]+"/"+p.name, func(t *testing.T) {
				p.check(newFixture(t, subject, algorithm))
			})
		}
	}
}

// RunTimelines plays the timelines of each of the subject's algorithms. They expect every
// answer to the token and the microsecond, and none of the subject's options excuses any.
func RunTimelines(t *testing.T, subject Subject) {
	played := 0
	for _, line := range slices.Concat(rateTimelines(), debtTimelines(), windowTimelines(t), resetTimelines(), placeTimelines(), guardTimelines()) {
		if !slices.Contains(subject.Algorithms, line.shape.Algorithm) {
			continue
		}
		played++
		t.Run(algorithmNames[line.shape.Algorithm]+"/"+line.name, func(t *testing.T) {
			line.play(t, subject)
		})
	}
	if played == 0 {
		t.Fatal("none of the subject's algorithms has a timeline")
	}
}
