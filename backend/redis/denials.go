package redis

import (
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
	if r.Fresh || r.Op == backend.Refund || r.Op == backend.Reset || r.Shape.Algorithm == backend.LeakyBucket || r.Shape.Algorithm == backend.Concurrent {
		return false
	}
	return !r.Always && !r.Overdraws || r.Op != backend.Take || d.skipSpent && result.Denied && r.Shape.Algorithm == backend.Counter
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

// learn takes in a call's results. A refund on this replica ends the memory of its keys.
func (d *denials) learn(requests []backend.Request, results []backend.Result, keyOf func(int) string, now int64) {
	remember := d.lifetime > 0 && len(requests) <= maxRememberedCall && !backend.Admits(requests, results)
	for i := 0; remember && i < len(requests); i++ {
		remember = d.canStandFor(&requests[i], &results[i])
		// A key that comes twice is denied for both together, not for each.
		for j := 0; remember && j < i; j++ {
			remember = keyOf(j) != keyOf(i)
		}
	}
	if !remember && now >= d.until.Load() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.results) >= maxRemembered || now >= d.until.Load() {
		clear(d.results)
	}
	for i := range requests {
		if !remember {
			delete(d.results, keyOf(i))
			continue
		}
		m := recollection{*requests[i].Shape, requests[i].Cost, results[i], now, now + d.lifetime}
		if m.result.Denied && m.cost <= m.shape.Capacity {
			m.until = min(m.until, now+m.result.Wait.Microseconds())
		}
		d.results[keyOf(i)] = m
		d.until.Store(max(d.until.Load(), m.until))
	}
}
