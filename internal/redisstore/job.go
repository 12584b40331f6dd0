package redisstore

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A job is one call on its way to Redis. It owns a copy of the call, so that a
// charge can complete after its caller has gone.
type job struct {
	requests []backend.Request // without their keys
	keys     []string
	now      int64 // on this replica's clock
	results  []backend.Result

	done      chan error
	timer     *time.Timer
	abandoned atomic.Bool

	pool   *sync.Pool
	shapes []backend.Shape
	buffer []byte
}

func (s *Store) newJob(requests []backend.Request, now int64) *job {
	j, _ := s.spareJobs.Get().(*job)
	if j == nil {
		j = &job{pool: &s.spareJobs, done: make(chan error, 1), timer: time.NewTimer(time.Hour)}
		j.timer.Stop()
	}
	n := len(requests)
	j.now, j.requests, j.keys = now, append(j.requests[:0], requests...), j.keys[:0]
	j.shapes, j.results = slices.Grow(j.shapes[:0], n)[:n], slices.Grow(j.results[:0], n)[:n]
	for i := range j.requests {
		r := &j.requests[i]
		j.buffer = appendKey(j.buffer[:0], r, now)
		j.keys, j.shapes[i] = append(j.keys, string(j.buffer)), *r.Shape
		r.Key, r.Shape = nil, &j.shapes[i]
	}
	return j
}

func (j *job) finish(err error) { j.done <- err }

// await copies the job's results out, and the job must not be used again.
func (j *job) await(patience time.Duration, results []backend.Result) error {
	j.timer.Reset(patience)
	select {
	case <-j.timer.C:
		j.abandoned.Store(true)
		return errTimeout
	case err := <-j.done:
		j.timer.Stop()
		if err == nil {
			copy(results, j.results)
		}
		j.pool.Put(j)
		return err
	}
}

// timeCounters fills in times for counters, whose window this replica chose.
func (j *job) timeCounters() {
	for i := range j.results {
		if shape, result := j.requests[i].Shape, &j.results[i]; shape.Algorithm == backend.Counter {
			result.At, result.Reset = j.now, time.Duration(shape.WindowEnd(j.now)-j.now)*time.Microsecond
			if result.Denied {
				result.Wait = result.Reset
			}
		}
	}
}

// moot reports whether the job can be dropped unsent: its caller has had another
// answer, and it records nothing that happened regardless.
func (j *job) moot() bool {
	return j.abandoned.Load() && !slices.ContainsFunc(j.requests, func(r backend.Request) bool {
		return r.Op == backend.Refund || r.Op == backend.Take && r.Always
	})
}
