package redis

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxQueued = 16384 // requests waiting in one lane
	// maxWork bounds a round trip, so that its script blocks Redis for about 5 ms.
	maxWork = 1024

	// Past this round trip, Redis is far enough away for several to overlap.
	farAway = time.Millisecond
	// They then start this many to a round trip, and no closer than leastSpacing.
	tripsPerRound = 12
	leastSpacing  = 250 * time.Microsecond
	maxInFlight   = 2 * tripsPerRound
)

// A lane carries calls to one Redis server. The calls that arrive during one round
// trip go together in the next, so batches grow with load and a lone call waits for
// nothing. Each lane has its own breaker, so a failing shard does not hold up the others.
type lane struct {
	laneName
	store *Store
	stop  context.CancelFunc

	queue    chan *job
	queued   atomic.Int64
	inFlight chan struct{} // a token for each round trip that overlaps
	detours  chan struct{} // and for each that is following redirects
	trips    sync.Pool

	breaker  breaker
	distance distance
	// unexpired holds counters whose EXPIRE may not have landed.
	unexpired expiries
}

// Counters have a lane of their own, since Redis may take those and refuse scripts.
type laneName struct {
	server   string
	counters bool
}

func (l *lane) submit(j *job) error {
	if l.breaker.open.Load() {
		return errBreakerOpen
	}
	size := int64(len(j.requests))
	// An empty queue takes a call of any size.
	if queued := l.queued.Add(size); queued > maxQueued && queued > size {
		l.queued.Add(-size)
		return errOverloaded
	}
	l.queue <- j
	return nil
}

// resubmit is for a job that came back undecided.
func (l *lane) resubmit(j *job) {
	if err := l.submit(j); err != nil {
		j.finish(err)
	}
}

func (l *lane) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case sample := <-l.breaker.suspicion:
			l.investigate(ctx, sample)
		case first := <-l.queue:
			l.dispatch(ctx, first)
		}
	}
}

func (l *lane) dispatch(ctx context.Context, first *job) {
	if l.store.returning.Load() > 0 {
		runtime.Gosched() // so that calls which were read together go together
	}
	t := l.newTrip()
	shortest := l.distance.shortest()
	if shortest < farAway {
		t.jobs = l.gather(t.jobs, first)
		t.run(ctx)
		return
	}
	l.inFlight <- struct{}{}
	t.jobs = l.gather(t.jobs, first)
	l.store.workers.Go(func() {
		t.run(ctx)
		<-l.inFlight
	})
	time.Sleep(max(shortest/tripsPerRound, leastSpacing))
}

// gather returns next and the jobs behind it, up to a full batch.
func (l *lane) gather(jobs []*job, next *job) []*job {
	for work := 0; ; {
		l.queued.Add(-int64(len(next.requests)))
		if !next.isNeedless() {
			jobs, work = append(jobs, next), work+next.work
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

// distance is the shortest of the recent round trips. The shortest leaves out the
// time that load adds, for which larger batches are the cure.
type distance struct {
	mu                sync.Mutex
	trips             int
	current, previous time.Duration
}

func (d *distance) record(took time.Duration) {
	const tripsPerSpan = 64
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.trips%tripsPerSpan == 0 {
		d.previous, d.current = cmp.Or(d.current, took), took
	}
	d.trips, d.current = d.trips+1, min(d.current, took)
}

// shortest is 0 until there have been a few, since the first also connects.
func (d *distance) shortest() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.trips < 4 {
		return 0
	}
	return min(d.current, d.previous)
}
