package redisstore

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	maxQueued = 16384 // requests waiting in one lane
	maxBatch  = 1024  // requests in one round trip, which bounds how long a script blocks Redis

	failuresToOpen = 3
	probeInterval  = 100 * time.Millisecond
)

// A lane carries calls to one Redis server, one round trip at a time. The calls
// that arrive during one go together in the next, so batches grow with load and
// a lone call waits for nothing. Each lane has its own breaker, so a failing
// shard does not hold up the others.
type lane struct {
	store  *Store
	server string
	stop   context.CancelFunc

	queue  chan *job
	queued atomic.Int64
	open   atomic.Bool

	batches []*batch // reused
	byTag   map[string]*batch
}

func (l *lane) submit(j *job) error {
	if l.open.Load() {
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

func (l *lane) run(ctx context.Context) {
	var jobs []*job
	failures := 0
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-l.queue:
			jobs = l.gather(jobs[:0], first)
		}
		if len(jobs) == 0 {
			continue
		}
		someKey := jobs[0].keys[0]
		err := l.send(ctx, jobs)
		if err == nil {
			failures = 0
		} else if failures++; failures == failuresToOpen {
			l.trip(ctx, err, someKey)
			failures = 0
		}
	}
}

// gather returns next and the jobs behind it, up to a full batch.
func (l *lane) gather(jobs []*job, next *job) []*job {
	for size := 0; ; {
		l.queued.Add(-int64(len(next.requests)))
		if !next.moot() {
			jobs, size = append(jobs, next), size+len(next.requests)
		}
		if size >= maxBatch {
			return jobs
		}
		select {
		case next = <-l.queue:
		default:
			return jobs
		}
	}
}

// send makes one round trip and finishes every job. It returns an error only if
// the server failed them all.
func (l *lane) send(ctx context.Context, jobs []*job) error {
	conn := l.store.conn.Load()
	batches := l.group(jobs, conn.sharded)
	execute(ctx, conn, batches, false)
	if slices.ContainsFunc(batches, lacksScript) {
		// NOSCRIPT means that nothing ran, so these are safe to send again.
		execute(ctx, conn, slices.DeleteFunc(slices.Clone(batches), func(b *batch) bool { return !lacksScript(b) }), true)
	}

	var failure error
	working := false
	for _, b := range batches {
		// TRYAGAIN concerns one slot on the move, not the server.
		if err := b.deliver(&l.store.denials); err == nil || goredis.IsTryAgainError(err) {
			working = true
		} else {
			failure = err
		}
	}
	if failure != nil {
		conn.rediscover(ctx)
	}
	if working {
		return nil
	}
	return failure
}

func lacksScript(b *batch) bool {
	return goredis.HasErrorPrefix(b.cmd.Err(), "NOSCRIPT")
}

// group puts jobs into as few scripts as the servers allow.
func (l *lane) group(jobs []*job, sharded bool) []*batch {
	clear(l.byTag)
	for _, j := range jobs {
		tag := ""
		if sharded {
			tag = string(hashTag([]byte(j.keys[0])))
		}
		b := l.byTag[tag]
		if b == nil {
			if len(l.byTag) == len(l.batches) {
				l.batches = append(l.batches, newBatch())
			}
			b = l.batches[len(l.byTag)]
			b.reset(l.store.scriptClock())
			l.byTag[tag] = b
		}
		b.add(j)
	}
	return l.batches[:len(l.byTag)]
}

// execute leaves each batch's outcome in its command.
func execute(ctx context.Context, conn *connection, batches []*batch, withSource bool) {
	if len(batches) == 1 {
		b := batches[0]
		if err := conn.Process(ctx, b.command(ctx, withSource)); err != nil {
			b.cmd.SetErr(err)
		}
		return
	}
	pipeline := conn.Pipeline()
	for _, b := range batches {
		_ = pipeline.Process(ctx, b.command(ctx, withSource))
	}
	_, _ = pipeline.Exec(ctx)
}

// trip opens the breaker and returns once a write beside key succeeds. A read
// would not do: a replica, or a server out of memory, still answers those.
func (l *lane) trip(ctx context.Context, cause error, key string) {
	l.open.Store(true)
	defer l.open.Store(false)
	log := l.store.log.With("server", l.server)
	log.Error("Redis is failing; answering by on_store_error", "error", cause)

	probe := []backend.Request{{
		Key:   []byte("{" + string(hashTag([]byte(key))) + "}probe"),
		Shape: &backend.Shape{Algorithm: backend.FixedWindow, Price: 1, Period: 1e6},
		Cost:  1, Always: true,
	}}
	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case j := <-l.queue:
			l.queued.Add(-int64(len(j.requests)))
			j.finish(errBreakerOpen)
		case <-ticker.C:
			if l.send(ctx, []*job{l.store.newJob(probe, 0)}) == nil {
				log.Info("Redis has recovered")
				return
			}
		}
	}
}
