package redis

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A job is one call on its way to Redis. It owns a copy of the call, so that a
// charge can complete after its caller has gone.
type job struct {
	requests []backend.Request // without their keys
	keys     []string
	now      int64 // on this replica's clock
	results  []backend.Result

	plain bool
	work  int // what it counts towards a batch
	// steps is for counters: what to do to each, in place of its request.
	steps []step

	done      chan error // has room for both the lane and the timer
	partly    bool       // the error is only about the results that are marked Failed
	timer     *time.Timer
	abandoned atomic.Bool

	pool   *sync.Pool
	shapes []backend.Shape
	buffer []byte
}

// The work of a request is roughly Redis's time for it, in units of 4 µs.
const plainWork, otherWork, logWork = 1, 3, 8

func (s *Store) newJob(requests []backend.Request, now int64) *job {
	j, _ := s.spareJobs.Get().(*job)
	if j == nil {
		j = &job{pool: &s.spareJobs, done: make(chan error, 2)}
		j.timer = time.AfterFunc(time.Hour, j.abandon)
		j.timer.Stop()
	}
	n := len(requests)
	j.now, j.requests, j.keys, j.steps, j.partly = now, append(j.requests[:0], requests...), j.keys[:0], j.steps[:0], false
	j.shapes, j.results = slices.Grow(j.shapes[:0], n)[:n], slices.Grow(j.results[:0], n)[:n]
	for i := range j.requests {
		r := &j.requests[i]
		j.buffer = appendKey(j.buffer[:0], r, now)
		j.keys, j.shapes[i] = append(j.keys, string(j.buffer)), *r.Shape
		r.Key, r.Shape = nil, &j.shapes[i]
	}

	j.plain, j.work = isPlain(j.requests, j.keys), 0
	for i := range j.shapes {
		switch algorithm := j.shapes[i].Algorithm; {
		case j.plain || algorithm == backend.Counter:
			j.work += plainWork
		case algorithm == backend.SlidingLog || algorithm == backend.Concurrent:
			j.work += logWork
		default:
			j.work += otherWork
		}
	}
	return j
}

func (j *job) parentKey(i int) string { return j.keys[i][:len(storage.KeyPrefix)+j.requests[i].Parent] }

func (j *job) finish(err error) { j.done <- err }

func (j *job) finishPartly(err error) {
	j.partly = true
	j.finish(err)
}

// errAbandoned is the timer's word to await.
var errAbandoned = errors.New("abandoned")

func (j *job) abandon() {
	j.abandoned.Store(true)
	j.done <- errAbandoned
}

// await copies the job's results out, and the job must not be used again.
func (j *job) await(patience time.Duration, results []backend.Result) error {
	j.timer.Reset(patience)
	err := <-j.done
	if errors.Is(err, errAbandoned) {
		return errTimeout
	}
	if err == nil || j.partly {
		copy(results, j.results)
	}
	if j.timer.Stop() {
		j.pool.Put(j)
	}
	return err
}

// isNeedless reports whether the job can be dropped unsent: its caller has had another
// answer, and it records nothing that happened regardless.
func (j *job) isNeedless() bool {
	return j.abandoned.Load() && !slices.ContainsFunc(j.requests, happensRegardless) &&
		!slices.ContainsFunc(j.steps, func(s step) bool { return s.add < 0 })
}

func happensRegardless(r backend.Request) bool {
	return r.Op == backend.Refund || r.Op == backend.Take && (r.Always || r.Overdraws)
}
