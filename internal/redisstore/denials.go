package redisstore

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	maxRemembered     = 4096
	maxRememberedCall = 16 // requests
)

// denials remembers the results of denied calls for a moment, so that a flood on
// an exhausted key does not reach Redis. A denial changes nothing and holds until
// its wait is over, so the only thing missed is another replica's refund or reset.
type denials struct {
	lifetime int64
	// skipSpent also remembers counters that are always charged, which then stop
	// counting past their limit.
	skipSpent bool

	until   atomic.Int64 // nothing is remembered after this, which spares other calls the lock
	mu      sync.RWMutex
	results map[string]recollection
}

type recollection struct {
	shape     backend.Shape
	cost      int64
	result    backend.Result
	at, until int64
}

func (d *denials) canStandFor(r *backend.Request, result *backend.Result) bool {
	if r.Fresh || r.Op == backend.Refund || r.Op == backend.Reset || r.Shape.Algorithm == backend.LeakyBucket {
		return false
	}
	return !r.Always || r.Op != backend.Take || d.skipSpent && result.Denied && r.Shape.Algorithm == backend.Counter
}

// recall answers a call if all of it is remembered, and it would be denied.
func (d *denials) recall(requests []backend.Request, results []backend.Result, now int64) bool {
	if now >= d.until.Load() {
		return false
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	var key [256]byte
	for i := range requests {
		r := &requests[i]
		m := d.results[string(appendKey(key[:0], r, now))]
		if now >= m.until || now < m.at || m.cost != r.Cost || m.shape != *r.Shape || !d.canStandFor(r, &m.result) {
			return false
		}
		elapsed := time.Duration(now-m.at) * time.Microsecond
		m.result.Wait, m.result.Reset, m.result.Remembered = max(m.result.Wait-elapsed, 0), max(m.result.Reset-elapsed, 0), true
		results[i] = m.result
	}
	return !backend.Admits(requests, results)
}

// learn is called in the order that Redis ran the jobs, so that a refund on this
// replica is never followed by the memory of an earlier denial.
func (d *denials) learn(j *job) {
	remember := d.lifetime > 0 && len(j.requests) <= maxRememberedCall && !backend.Admits(j.requests, j.results)
	for i := 0; remember && i < len(j.requests); i++ {
		// A key that comes twice is denied for both together, not for each.
		remember = d.canStandFor(&j.requests[i], &j.results[i]) && !slices.Contains(j.keys[:i], j.keys[i])
	}
	if !remember && j.now >= d.until.Load() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.results) >= maxRemembered || j.now >= d.until.Load() {
		clear(d.results)
	}
	for i, key := range j.keys {
		if !remember {
			delete(d.results, key)
			continue
		}
		m := recollection{*j.requests[i].Shape, j.requests[i].Cost, j.results[i], j.now, j.now + d.lifetime}
		if m.result.Denied && m.cost <= m.shape.Capacity {
			m.until = min(m.until, j.now+m.result.Wait.Microseconds())
		}
		d.results[key] = m
		d.until.Store(max(d.until.Load(), m.until))
	}
}
