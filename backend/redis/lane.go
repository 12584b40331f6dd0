package redis

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	// maxQueued bounds the requests that wait in one lane.
	maxQueued = 16384
	// maxWork bounds a round trip, so that its script blocks Redis for about 5 ms.
	maxWork = 1024

	// farAway is the latency from which it pays for round trips to overlap.
	farAway = time.Millisecond
	// tripsPerLatency is how many of them then start in the time that one takes.
	tripsPerLatency = 12
	// leastSpacing is the least time between their starts.
	leastSpacing = 250 * time.Microsecond
	// maxInFlight leaves room for them to take twice as long as the shortest.
	maxInFlight = 2 * tripsPerLatency

	// maxFollowing bounds the trips of one lane that are following a cluster's redirects.
	maxFollowing = 16
)

// A lane carries calls to one Redis server. The calls that arrive during one round
// trip go together in the next, so batches grow with load and a lone call waits for
// nothing. Each lane has its own breaker, so a failing shard does not hold up the others.
//
// A near server gets one round trip at a time, which makes for the largest batches. With a
// far one a call would then wait for the trip before its own too, so there trips overlap,
// and calls may be decided in another order than they came.
//
// Submitting never blocks. A call that would take the queue past maxQueued requests fails,
// unless laneShares finds that others have filled it.
type lane struct {
	laneName
	store *Store
	stop  context.CancelFunc

	queue  chan *job
	queued atomic.Int64 // the requests of the jobs in queue
	shares laneShares

	inFlight   chan struct{} // holds a value for each trip that overlaps others
	following  chan struct{} // holds a value for each trip that is following redirects
	spareTrips sync.Pool

	breaker  breaker
	latency  latency
	crossing slotCrossing
	// owedExpiries holds counters whose EXPIRE may not have landed.
	owedExpiries expiries
}

func newLane(name laneName, store *Store, stop context.CancelFunc) *lane {
	return &lane{
		laneName:  name,
		store:     store,
		stop:      stop,
		queue:     make(chan *job, maxQueued+sharedPart),
		shares:    laneShares{shares: bounded.NewShares(sharedPart)},
		inFlight:  make(chan struct{}, maxInFlight),
		following: make(chan struct{}, maxFollowing),
		breaker:   breaker{suspected: make(chan sample, 1)},
	}
}

func (l *lane) submit(j *job) error {
	if l.breaker.open.Load() {
		return errBreakerOpen
	}
	size := int64(len(j.requests))
	queued := l.queued.Add(size)
	// An empty queue takes a call of any size, which could otherwise never be decided.
	wasEmpty := queued <= size
	isNearlyFull := queued > maxQueued-sharedPart && !wasEmpty
	if isNearlyFull && !l.shares.admit(j) {
		l.queued.Add(-size)
		return errOverloaded
	}
	// Every job has a request, so there is room for it.
	l.queue <- j
	return nil
}

// resubmit is for a job that came back undecided, and whose caller is waiting on it.
func (l *lane) resubmit(j *job) {
	if err := l.submit(j); err != nil {
		j.finish(err)
	}
}

func (l *lane) noteDequeued(j *job) {
	l.shares.release(j)
	l.queued.Add(-int64(len(j.requests)))
}

// run is the lane's goroutine, and the only reader of its queue.
func (l *lane) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case sample := <-l.breaker.suspected:
			l.investigate(ctx, sample)
		case first := <-l.queue:
			l.dispatch(ctx, first)
		}
	}
}

// dispatch starts a trip with a job and those behind it, and returns when the next may start.
func (l *lane) dispatch(ctx context.Context, first *job) {
	if l.store.lanes.expected.Load() > 0 {
		// Calls that were read together with this one are on their way here. Yielding
		// lets them join this trip.
		runtime.Gosched()
	}
	t := l.newTrip()
	latency := l.latency.shortest()
	if latency < farAway {
		t.jobs = l.gather(t.jobs, first)
		t.run(ctx)
		return
	}

	// Any wait for a turn comes first, so that the jobs which arrive meanwhile go too.
	l.inFlight <- struct{}{}
	t.jobs = l.gather(t.jobs, first)
	l.store.workers.Go(func() {
		t.run(ctx)
		<-l.inFlight
	})
	time.Sleep(max(latency/tripsPerLatency, leastSpacing))
}

// gather appends next and the jobs queued behind it, until they make a full trip or the
// queue is empty. It drops those that need no longer be sent.
func (l *lane) gather(jobs []*job, next *job) []*job {
	work := 0
	for {
		l.noteDequeued(next)
		if !next.isNeedless() {
			jobs = append(jobs, next)
			work += next.work
		}
		if work >= maxWork {
			return jobs
		}
		select {
		case next = <-l.queue:
		default:
			return jobs
		}
	}
}

const (
	// Round trips are timed in spans of this many, and the last two spans count.
	tripsPerSpan = 64
	// The first round trip also connects, so the latency is unknown until there have been this many.
	tripsToKnowLatency = 4
)

// latency is the shortest of the recent round trips. The shortest leaves out the
// time that load adds, for which larger batches are the cure, and not more of them.
type latency struct {
	mu       sync.Mutex
	trips    int
	current  time.Duration // the shortest in this span
	previous time.Duration // the shortest in the span before
}

func (l *latency) record(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.trips%tripsPerSpan == 0 {
		l.previous = cmp.Or(l.current, took)
		l.current = took
	}
	l.trips++
	l.current = min(l.current, took)
}

// shortest returns 0 while the latency is unknown.
func (l *latency) shortest() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.trips < tripsToKnowLatency {
		return 0
	}
	return min(l.current, l.previous)
}
