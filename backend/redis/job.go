package redis

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A job is one call on its way to Redis. It owns a copy of the call, so that a
// charge can complete after its caller has gone.
//
// The lane has the job from submit until it calls finish, and must not touch it afterwards.
// The caller then recycles it in await. A job whose time ran out is left to the garbage
// collector instead, since the lane may still have it.
type job struct {
	// These five have an element for each request.
	requests []backend.Request // without their keys, and pointing into shapes
	keys     []string          // as they are in Redis
	shapes   []backend.Shape
	results  []backend.Result
	inBatch  []uint16 // the index of its key in the batch that has the job
	// steps is only for counters. It says what to do to each, instead of its request.
	steps []step

	now   int64 // on this replica's clock
	plain bool  // take_plain.lua can decide it
	work  int   // what it counts towards maxWork
	// keepsToItsSlot is set once a script across slots has failed to decide it.
	keepsToItsSlot bool
	// keepsToItsKey gives it a script with no other key, not even its tombstone.
	keepsToItsKey bool
	// tenant is whose share of a nearly full queue it takes, while it does.
	tenant *bounded.Tenant

	done      chan error // has room for both the lane and the timer, so neither blocks
	partly    bool       // the error is only about the results that are marked Failed
	timer     *time.Timer
	abandoned atomic.Bool // its caller has stopped waiting

	pool      *sync.Pool
	keyBuffer []byte
}

// The work of a request is roughly Redis's time for it, in units of 4 µs.
const (
	plainWork = 1
	otherWork = 3
	logWork   = 8
)

// newJob copies a call into a job.
func (ls *lanes) newJob(requests []backend.Request, now int64) *job {
	j := ls.spareJob()
	j.now = now
	j.partly = false
	j.keepsToItsSlot = false
	j.keepsToItsKey = false
	j.steps = j.steps[:0]
	j.keys = j.keys[:0]
	j.requests = append(j.requests[:0], requests...)
	j.shapes = resized(j.shapes, len(requests))
	j.results = resized(j.results, len(requests))
	j.inBatch = resized(j.inBatch, len(requests))

	// The caller may reuse the memory of its keys and shapes as soon as it has gone.
	for i := range j.requests {
		r := &j.requests[i]
		j.keyBuffer = appendKey(j.keyBuffer[:0], r, now)
		j.keys = append(j.keys, string(j.keyBuffer))
		j.shapes[i] = *r.Shape
		if r.ParentKey != nil && i+1 < len(requests) && bytes.Equal(r.ParentKey, requests[i+1].Key) {
			r.Parent = parentIsNext
		}
		r.Key = nil
		r.ParentKey = nil
		r.Shape = &j.shapes[i]
	}
	j.plain = isPlain(j.requests, j.keys)
	j.work = j.estimateWork()
	return j
}

func (ls *lanes) spareJob() *job {
	if j, ok := ls.spareJobs.Get().(*job); ok {
		return j
	}
	j := &job{pool: &ls.spareJobs, done: make(chan error, 2)}
	// A timer cannot be made stopped. Each await sets it afresh.
	j.timer = time.AfterFunc(time.Hour, j.abandon)
	j.timer.Stop()
	return j
}

// resized returns n elements, in the memory of buffer if it has room. They are not cleared.
func resized[T any](buffer []T, n int) []T {
	return slices.Grow(buffer[:0], n)[:n]
}

func (j *job) estimateWork() (work int) {
	for i := range j.shapes {
		algorithm := j.shapes[i].Algorithm
		switch {
		case j.plain || algorithm == backend.Counter:
			work += plainWork
		case staysInRedis(algorithm):
			work += logWork
		default:
			work += otherWork
		}
	}
	return work
}

// parentIsNext is the Parent of a job's request that had a ParentKey.
const parentIsNext = -1

// parentKey returns the Redis key of the i'th request's parent.
func (j *job) parentKey(i int) string {
	if j.requests[i].Parent == parentIsNext {
		return j.keys[i+1]
	}
	return j.keys[i][:len(storage.KeyPrefix)+j.requests[i].Parent]
}

// finish hands the job back to its caller. An error is about all of its requests.
func (j *job) finish(err error) {
	j.done <- err
}

// finishPartly is finish for an error that is only about the results that are marked Failed.
func (j *job) finishPartly(err error) {
	j.partly = true
	j.finish(err)
}

// errAbandoned is how the timer tells await that the time is up.
var errAbandoned = errors.New("abandoned")

func (j *job) abandon() {
	j.abandoned.Store(true)
	j.done <- errAbandoned
}

// await waits for the job and copies its results out. The job must not be used again.
func (j *job) await(giveUpAt time.Time, results []backend.Result) error {
	// The later parts of a divided call are mostly done by the time that they are awaited.
	isTimed := len(j.done) == 0
	if isTimed {
		j.timer.Reset(time.Until(giveUpAt))
	}
	err := <-j.done
	if errors.Is(err, errAbandoned) {
		return errTimeout
	}
	if err == nil || j.partly {
		copy(results, j.results)
	}
	// A timer that has fired meanwhile writes to done, where the job's next call would read it.
	if !isTimed || j.timer.Stop() {
		j.pool.Put(j)
	}
	return err
}

// isNeedless reports whether the job can be dropped unsent: its caller has had another
// answer, and it records nothing that happened regardless.
func (j *job) isNeedless() bool {
	if !j.abandoned.Load() {
		return false
	}
	return !slices.ContainsFunc(j.requests, happensRegardless) && !slices.ContainsFunc(j.steps, step.subtracts)
}

// happensRegardless reports whether a request is to be counted whatever its call was answered.
func happensRegardless(r backend.Request) bool {
	if r.Op == backend.Take {
		return r.Always || r.Overdraws
	}
	return r.Op == backend.Refund
}
