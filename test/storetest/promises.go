package storetest

import (
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A promise is one part of the contract.
type promise struct {
	name      string
	appliesTo func(backend.Algorithm) bool
	check     func(*fixture)
}

var promises = []promise{
	{"admits the limit in each period", hasLimit, admitsTheLimit},
	{"a call is all or nothing", hasLimit, isAllOrNothing},
	{"requests with one key add up", countsUsage, addsUpOneKey},
	{"Always is charged in a denied call", countsUsage, chargesAlways},
	{"Overdraws is charged only for its own denial", isCounter, chargesOverdraws},
	{"Advisory denies no call", hasLimit, passesAdvisory},
	{"Quota groups are alternatives", hasLimit, treatsGroupsAsAlternatives},
	{"Probe and Peek charge nothing", everyAlgorithm, looksWithoutCharging},
	{"Probe and Peek see a spent bucket", hasLimit, looksAtASpentBucket},
	{"a refund gives back its charge", hasLimit, refundsACharge},
	{"a repeated refund never overfills", hasLimit, refundsAChargeOnce},
	{"a refund that names no charge never overfills", countsUsage, refundsNoMoreThanIsUsed},
	{"a refund of a lapsed charge gives nothing", hasLimit, ignoresALateRefund},
	{"Reset fills one bucket", everyAlgorithm, resetsOneBucket},
	{"keeps no reference to its arguments", everyAlgorithm, keepsNoReference},
	{"TryTake answers as Take or changes nothing", everyAlgorithm, triesWithoutHarm},
	{"concurrent callers get no more than the limit", hasLimit, neverOverAdmits},
	{"counts every concurrent offer", isGuard, countsEveryOffer},
	{"a sudden rise is denied", isGuard, deniesARise},
}

func everyAlgorithm(backend.Algorithm) bool { return true }

func isCounter(a backend.Algorithm) bool { return a == backend.Counter }

func isGuard(a backend.Algorithm) bool { return a == backend.Acceleration }

// hasLimit leaves out guards, which count every offer and deny by its rise.
func hasLimit(a backend.Algorithm) bool { return !isGuard(a) }

// countsUsage also leaves out places, which cannot be overdrawn.
func countsUsage(a backend.Algorithm) bool { return hasLimit(a) && a != backend.Concurrent }

func admitsTheLimit(f *fixture) {
	for want := int64(1); want <= f.limit; want++ {
		result := f.mustAdmit(f.request("a"))[0]
		if got := f.calls(result); got != want {
			f.Errorf("call %d reads a level of %d", want, got)
		}
	}
	if denial := f.mustDeny(f.request("a"))[0]; denial.Wait <= 0 {
		f.Errorf("the denial has no wait: %+v", denial)
	}
	f.wantLevel("a", f.limit)
	f.wantLevel("b", 0)

	// A sliding window takes two periods to forget a call.
	f.clock.Advance(2 * period)
	f.wantRoom("a", f.limit)
}

func isAllOrNothing(f *fixture) {
	f.mustAdmit(f.request("a"), f.request("b"), f.request("c"))
	f.use("b", f.limit-1)

	// The spent bucket is in the middle, so there is a charge to take back and one to hold back.
	results := f.mustDeny(f.request("a"), f.request("b"), f.request("c"))
	f.wantDenials(results, false, true, false)
	if f.calls(results[0]) != 1 || f.calls(results[2]) != 1 {
		f.Errorf("the results show a charge that was not made: %+v", results)
	}
	f.wantLevel("b", f.limit)
	f.wantRoom("a", f.limit-1)
	f.wantRoom("c", f.limit-1)
}

func addsUpOneKey(f *fixture) {
	f.use("a", f.limit-1)
	f.mustDeny(f.request("a"), f.request("a"))
	f.wantLevel("a", f.limit-1)

	f.mustAdmit(f.request("b"), f.request("b"))
	f.wantLevel("b", 2)
}

func chargesAlways(f *fixture) {
	f.use("b", f.limit)
	results := f.mustDeny(always(f.request("a")), f.request("b"), f.request("c"))
	f.wantDenials(results, false, true, false)
	f.wantLevel("a", 1)
	f.wantLevel("c", 0)

	// It is still denied by its own bucket, which it overdraws.
	f.mustDeny(always(f.request("b")), f.request("c"))
	f.wantLevel("b", f.limit+1)
	f.wantLevel("c", 0)
}

func chargesOverdraws(f *fixture) {
	f.use("b", f.limit)
	requests := []backend.Request{f.request("a"), f.request("b")}
	for i := range requests {
		requests[i].Overdraws = true
	}
	f.mustDeny(requests...)
	f.wantLevel("a", 0)
	f.wantLevel("b", f.limit+1)
}

func passesAdvisory(f *fixture) {
	f.use("b", f.limit)
	results := f.mustAdmit(f.request("a"), advisory(f.request("b")), advisory(f.request("c")))
	f.wantDenials(results, false, true, false)
	f.wantLevel("a", 1)
	f.wantLevel("b", f.limit)
	f.wantLevel("c", 1)

	// In a call that another request denies, it goes uncharged like the rest.
	f.mustDeny(f.request("b"), advisory(f.request("c")))
	f.wantLevel("c", 1)
}

func treatsGroupsAsAlternatives(f *fixture) {
	call := func() []backend.Request {
		return []backend.Request{
			inGroup(1, f.request("a")),
			inGroup(1, f.request("b")),
			inGroup(2, f.request("c")),
			f.request("d"),
		}
	}
	f.use("a", f.limit)
	f.use("c", f.limit-1)

	// The first group holds a denial, and the second lets the call pass.
	f.wantDenials(f.mustAdmit(call()...), true, false, false, false)
	// That has spent the second group too.
	f.wantDenials(f.mustDeny(call()...), true, false, true, false)
	f.wantLevel("a", f.limit)
	f.wantLevel("b", 0) // A spent group is charged nothing.
	f.wantLevel("c", f.limit)
	f.wantLevel("d", 1)

	// A group with room does not outweigh a denial outside the groups.
	f.mustDeny(inGroup(1, f.request("b")), f.request("a"))
	f.wantLevel("b", 0)

	// An optional group denies no call, and is still spent as a whole.
	const optional = backend.OptionalQuota + 1
	f.mustAdmit(inGroup(optional, f.request("b")), inGroup(optional, f.request("a")), f.request("d"))
	f.wantLevel("b", 0)
	f.wantLevel("d", 2)
}

func looksWithoutCharging(f *fixture) {
	f.use("a", 1)
	for _, op := range []backend.Op{backend.Peek, backend.Probe} {
		for range f.limit + 1 {
			f.mustAdmit(f.withOp(op, "a"))
			f.mustAdmit(always(f.withOp(op, "a")), f.withOp(op, "b"))
		}
		f.wantLevel("a", 1)
		f.wantLevel("b", 0)
	}
}

func looksAtASpentBucket(f *fixture) {
	f.use("a", f.limit)
	for _, op := range []backend.Op{backend.Peek, backend.Probe} {
		// Its denial denies the call, like any other.
		f.wantDenials(f.mustDeny(always(f.withOp(op, "a")), f.request("b")), true, false)
		f.wantLevel("a", f.limit)
		f.wantLevel("b", 0)
	}
}

func refundsACharge(f *fixture) {
	f.use("a", f.limit-1)
	charge := f.request("a")
	charged := f.mustAdmit(charge)[0]
	// A store that remembers this denial must forget it at the refund.
	f.mustDeny(f.request("a"))

	refunded := f.mustAdmit(refundOf(charge, charged))[0]
	if got := f.calls(refunded); got != f.limit-1 {
		f.Errorf("the refund reads a level of %d, want %d", got, f.limit-1)
	}
	f.wantRoom("a", 1)
}

func refundsAChargeOnce(f *fixture) {
	if f.subject.RefundsAheadOfCharges {
		f.Skip("RefundsAheadOfCharges: a repeated refund is taken for that of a peer's charge")
	}
	if f.algorithm == backend.Concurrent && f.subject.FreesPlacesByCount {
		f.Skip("FreesPlacesByCount: a repeated free makes room for a further call")
	}
	charge := f.request("a")
	refund := refundOf(charge, f.mustAdmit(charge)[0])
	for range 3 {
		f.mustAdmit(refund)
	}
	f.wantRoom("a", f.limit)
}

func refundsNoMoreThanIsUsed(f *fixture) {
	// One bucket has been used, and the other does not exist.
	f.use("b", 1)
	for _, bucket := range []string{"b", "c"} {
		huge := f.withOp(backend.Refund, bucket)
		huge.Cost = backend.MaxTokens
		f.mustAdmit(huge)
		f.wantRoom(bucket, f.limit)
	}
}

func ignoresALateRefund(f *fixture) {
	if f.algorithm == backend.Concurrent && f.subject.FreesPlacesByCount {
		f.Skip("FreesPlacesByCount: a late free frees another call's place")
	}
	charge := f.request("a")
	refund := refundOf(charge, f.mustAdmit(charge)[0])
	f.clock.Advance(2 * period)
	f.use("a", f.limit)
	f.mustAdmit(refund)
	f.wantRoom("a", 0)
}

func resetsOneBucket(f *fixture) {
	f.use("a", f.limit)
	f.use("b", 1)
	for _, bucket := range []string{"a", "never used"} {
		reset := f.withOp(backend.Reset, bucket)
		reset.Fresh = true
		if result := f.mustAdmit(reset)[0]; result.Used != 0 {
			f.Errorf("the reset of bucket %s reads %d tokens", bucket, result.Used)
		}
		f.wantLevel(bucket, 0)
		if hasLimit(f.algorithm) {
			f.wantRoom(bucket, f.limit)
		}
	}
	f.wantLevel("b", 1)
}

func keepsNoReference(f *fixture) {
	// Callers cut their keys from one buffer, so to append to one would overwrite the next.
	const keys = "{a}{b}"
	buffer := []byte(keys)
	requests := []backend.Request{f.request("a"), f.request("b")}
	requests[0].Key = buffer[:3]
	requests[1].Key = buffer[3:]
	sent := slices.Clone(requests)
	shape := *requests[0].Shape

	results := f.mustAdmit(requests...)
	if string(buffer) != keys || *sent[0].Shape != shape || !reflect.DeepEqual(requests, sent) {
		f.Errorf("the store changed its requests to %+v", requests)
	}

	// The caller makes another call of the same memory, and never sends it.
	copy(buffer, "{c}{d}")
	for i := range requests {
		requests[i].Cost *= 2
		requests[i].Shape.Period *= 2
		requests[i].Shape.Price *= 2
	}
	clear(results)

	f.wantLevel("a", 1)
	f.wantLevel("b", 1)
	f.wantLevel("c", 0)
	f.wantLevel("d", 0)
	f.use("a", 1)
	if !slices.Equal(results, make([]backend.Result, len(results))) {
		f.Errorf("the store wrote to the results after it had returned: %+v", results)
	}
}

func triesWithoutHarm(f *fixture) {
	// Two sets of buckets get the same calls: one by Take, and one by TryTake where it can.
	// They go on past the limit, since a denial may be all that a store has at hand.
	cases := []struct{ taken, tried []string }{
		{taken: []string{"a"}, tried: []string{"b"}},
		{taken: []string{"c", "d"}, tried: []string{"e", "f"}},
	}
	for _, c := range cases {
		for range f.limit + 2 {
			want := f.call(f.requests(c.taken)...)

			requests := f.requests(c.tried)
			got := make([]backend.Result, len(requests))
			decided := backend.TryTake(f.store, requests, got)
			if !decided {
				// Had the attempt charged anything, this answer would show it.
				got = f.call(requests...)
			}
			if !slices.EqualFunc(got, want, sameAnswer) {
				f.Fatalf("TryTake reported %v, and the answer is %+v, want %+v", decided, got, want)
			}
		}
		for i, bucket := range c.tried {
			f.wantLevel(bucket, f.level(c.taken[i]))
		}
	}
}

func (f *fixture) requests(buckets []string) []backend.Request {
	requests := make([]backend.Request, len(buckets))
	for i, bucket := range buckets {
		requests[i] = f.request(bucket)
	}
	return requests
}

// sameAnswer overlooks where an answer came from.
func sameAnswer(a, b backend.Result) bool {
	a.Remembered = b.Remembered
	return a == b
}

const (
	callers      = 8
	callsEach    = 25
	offeredCalls = callers * callsEach
)

// contend has many goroutines call the same buckets at once, and returns how many calls
// passed. Half of them name the buckets in reverse, which would deadlock careless locking.
func (f *fixture) contend(buckets ...string) int64 {
	var admitted atomic.Int64
	var running sync.WaitGroup
	start := make(chan struct{})
	for caller := range callers {
		running.Go(func() {
			<-start
			for range callsEach {
				requests := f.requests(buckets)
				if caller%2 == 1 {
					slices.Reverse(requests)
				}
				results := make([]backend.Result, len(requests))
				if err := f.store.Take(time.Time{}, requests, results); err != nil {
					f.Errorf("a call failed: %v", err)
					return
				}
				if backend.Admits(requests, results) {
					admitted.Add(1)
				}
			}
		})
	}
	close(start)
	running.Wait()
	return admitted.Load()
}

func neverOverAdmits(f *fixture) {
	f.limit = offeredCalls / 4
	// One bucket runs out before the others, so many calls are denied by only a part.
	// Its room is no multiple of the callers, who could otherwise fill it exactly by luck.
	const usedBefore = 11
	f.use("b", usedBefore)
	room := f.limit - usedBefore

	admitted := f.contend("a", "b", "c")
	if admitted > room || admitted == 0 {
		f.Errorf("%d calls passed, with room for %d", admitted, room)
	}
	if admitted < room && !f.subject.ChargesBeforeDeciding {
		f.Errorf("only %d calls passed, with room for %d", admitted, room)
	}
	// Once all have returned, each bucket holds exactly the calls that passed.
	f.wantLevel("a", admitted)
	f.wantLevel("b", admitted+usedBefore)
	f.wantLevel("c", admitted)
}

func countsEveryOffer(f *fixture) {
	// A guard's first period has nothing to be compared with, so it denies nothing.
	if admitted := f.contend("a", "b"); admitted != offeredCalls {
		f.Errorf("%d calls of %d passed", admitted, offeredCalls)
	}
	f.wantLevel("a", offeredCalls)
	f.wantLevel("b", offeredCalls)
}

func deniesARise(f *fixture) {
	f.use("a", 1)
	f.wantLevel("a", 1)
	f.clock.Advance(period)

	// To a guard, the limit is the rise that it allows over the period before.
	allowed := 1 + f.limit
	f.use("a", allowed)
	tripping := f.call(f.request("a"))[0]
	if !f.subject.AnswersLate && (!tripping.Denied || !tripping.Trips) {
		f.Errorf("the call that goes over got %+v", tripping)
	}
	f.wantLevel("a", allowed+1)

	next := f.mustDeny(f.request("a"))[0]
	if !next.Surging || next.Trips || next.Wait <= 0 {
		f.Errorf("the call after the trip got %+v", next)
	}
	// What it denies was offered all the same.
	f.wantLevel("a", allowed+2)
}
