package storetest

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const (
	us     = time.Microsecond
	ms     = time.Millisecond
	second = time.Second
	minute = time.Minute
	hour   = time.Hour
	day    = 24 * time.Hour

	maxCapacity = backend.MaxCapacity
	maxTokens   = backend.MaxTokens
)

// A timeline is the life of one bucket: what it is asked at each instant, and what it must
// answer. The answers are worked out from the docs, and not recorded from a store.
type timeline struct {
	name  string
	shape backend.Shape
	steps []step
}

// A step is one request. Its time counts from midnight UTC on Monday, 4 January 2027, and
// may be earlier than that of the step before.
type step struct {
	at   time.Duration
	ask  ask
	want backend.Result
}

// An ask is a request, less what the timeline fills in.
type ask struct {
	request backend.Request
	undoes  *time.Duration // the instant of the charge that it corrects, if any
}

func newAsk(op backend.Op, cost int64) ask {
	return ask{request: backend.Request{Op: op, Cost: cost, MaxDelay: day}}
}

func take(cost int64) ask   { return newAsk(backend.Take, cost) }
func peek(cost int64) ask   { return newAsk(backend.Peek, cost) }
func refund(cost int64) ask { return newAsk(backend.Refund, cost) }
func reset() ask            { return newAsk(backend.Reset, 0) }

// look reads the level.
func look() ask { return peek(0) }

// overdraw is a take that is charged even if it is denied.
func overdraw(cost int64) ask {
	a := take(cost)
	a.request.Always = true
	return a
}

// owe is an overdraft of usage that was really made, which may be more than maxTokens.
func owe(cost int64) ask {
	a := whole(overdraw(cost))
	a.request.Overdraft = backend.MaxBucketsUsed * maxCapacity
	return a
}

// whole moves what is too much for a request's Cost to its Excess.
func whole(a ask) ask {
	a.request.Excess = max(a.request.Cost-maxTokens, 0)
	a.request.Cost -= a.request.Excess
	return a
}

// under brings another limit than the timeline's.
func (a ask) under(shape backend.Shape) ask {
	a.request.Shape = &shape
	return a
}

// within says how long the caller can wait for its turn.
func (a ask) within(delay time.Duration) ask {
	a.request.MaxDelay = delay
	return a
}

// of names the charge to correct, by its instant.
func (a ask) of(chargedAt time.Duration) ask {
	a.undoes = &chargedAt
	return a
}

// named gives the name of a place.
func (a ask) named(place uint64) ask {
	a.request.Place = place
	return a
}

// passes is the answer that leaves so many tokens used, with so long until the reset.
func passes(used int64, reset time.Duration) backend.Result {
	return backend.Result{Reading: backend.Reading{Used: used}, Reset: reset}
}

// queues passes after a wait.
func queues(used int64, wait, reset time.Duration) backend.Result {
	result := passes(used, reset)
	result.Wait = wait
	return result
}

// denied would pass after a wait.
func denied(used int64, wait, reset time.Duration) backend.Result {
	result := queues(used, wait, reset)
	result.Denied = true
	return result
}

// surges is a guard's denial.
func surges(offered int64, wait time.Duration) backend.Result {
	result := denied(offered, wait, 0)
	result.Surging = true
	return result
}

// trips is the first denial of a surge.
func trips(offered int64, wait time.Duration) backend.Result {
	result := surges(offered, wait)
	result.Trips = true
	return result
}

// play stops at the first wrong answer, since the later ones depend on it.
func (line timeline) play(t testing.TB, subject Subject) {
	clock := testenv.NewClock()
	start := clock.Now()
	store := subject.Open(t, clock.Now)
	charges := map[time.Duration]backend.Reading{}

	for i, s := range line.steps {
		clock.Set(start.Add(s.at))
		r := s.ask.request
		r.Key = []byte("{timeline}")
		if r.Shape == nil {
			r.Shape = &line.shape
		}
		if s.ask.undoes != nil {
			charge, made := charges[*s.ask.undoes]
			if !made {
				t.Fatalf("step %d corrects a charge at %v, and there was none", i+1, *s.ask.undoes)
			}
			r.Undoes = charge
		}

		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{r}, results))
		got := results[0]
		want := s.want
		want.At = clock.Now().UnixMicro()
		if got != want {
			t.Fatalf("step %d, at %v:\n got %+v\nwant %+v", i+1, s.at, got, want)
		}
		if r.Op == backend.Take && !got.Denied {
			charges[s.at] = got.Reading
		}
	}
}

// rate returns a bucket that holds burst tokens, and regains gain of them in each period.
func rate(algorithm backend.Algorithm, burst, gain int64, period time.Duration) backend.Shape {
	shape := window(algorithm, burst, period)
	shape.Gain = gain
	shape.Every = period.Microseconds()
	return shape
}

// window returns a limit of so many tokens in a period.
func window(algorithm backend.Algorithm, tokens int64, period time.Duration) backend.Shape {
	return backend.Shape{Algorithm: algorithm, Capacity: tokens, Price: 1, Period: period.Microseconds()}
}

// priced returns a limit of so many calls a minute as rules give it: the bucket is always
// the same, here 600 tokens, and the limit sets only the price of a call. That is 3 tokens at
// 200 a minute, 6 at 100, 12 at 50, and 60 at 10.
func priced(algorithm backend.Algorithm, calls int64) backend.Shape {
	const tokens = 600
	shape := rate(algorithm, tokens, tokens, minute)
	shape.Price = tokens / float64(calls)
	return shape
}
