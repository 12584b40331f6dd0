package redis

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// maxRemembered is the number of keys at which all are forgotten.
	maxRemembered = 4096
	// maxRememberedCall bounds the requests of a remembered call, which is searched for a key that comes twice.
	maxRememberedCall = 16
)

// denials remembers the results of denied calls for a moment, so that a flood on
// an exhausted key does not reach Redis. A denial changes nothing and holds until
// its wait is over, so the only thing missed is another replica's refund or reset.
//
// It never admits a call. When it is full it forgets everything, which costs each flood
// one more round trip.
type denials struct {
	lifetime int64 // in microseconds, or 0 to remember nothing
	// skipSpent also remembers counters that are always charged, which then stop
	// counting past their limit.
	skipSpent bool

	// until is when the last of the results lapses. From then on, calls are spared the lock.
	until atomic.Int64
	mu    sync.RWMutex
	byKey map[string]rememberedResult
}

// A rememberedResult is one bucket's part in a denied call. That bucket may itself have had room.
type rememberedResult struct {
	// It answers only a request with the same shape and cost, so a raised limit applies at once.
	shape backend.Shape
	cost  int64

	result backend.Result
	at     int64 // when it was learned, on this replica's clock
	until  int64 // when it lapses
}

func newDenials(lifetime time.Duration, skipSpent bool) *denials {
	return &denials{
		lifetime:  lifetime.Microseconds(),
		skipSpent: skipSpent,
		byKey:     map[string]rememberedResult{},
	}
}

// canRepeat reports whether a request may be given a result again without asking Redis.
func (d *denials) canRepeat(r *backend.Request, result *backend.Result) bool {
	if r.Fresh || r.Op == backend.Refund || r.Op == backend.Reset {
		return false
	}
	// A leaky bucket's answer also depends on how long the call may wait, and a place may
	// be freed at any moment.
	if r.Shape.Algorithm == backend.LeakyBucket || r.Shape.Algorithm == backend.Concurrent {
		return false
	}
	chargedEvenIfDenied := r.Op == backend.Take && (r.Always || r.Overdraws)
	if !chargedEvenIfDenied {
		return true
	}
	return d.skipSpent && result.Denied && r.Shape.Algorithm == backend.Counter
}

// mayKnowAny spares a caller the reading of the clock, on a replica that denies nothing.
func (d *denials) mayKnowAny() bool {
	return d.until.Load() != 0
}

// recall answers a call if all of it is remembered, and it would be denied. It may write to
// results even when it reports false.
func (d *denials) recall(requests []backend.Request, results []backend.Result, now int64) bool {
	if now >= d.until.Load() {
		return false
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	var onStack [256]byte
	for i := range requests {
		r := &requests[i]
		key := appendKey(onStack[:0], r, now)
		// A missing key gives the zero value, which has lapsed.
		remembered := d.byKey[string(key)]
		if !remembered.isFor(r, now) || !d.canRepeat(r, &remembered.result) {
			return false
		}
		results[i] = remembered.resultAt(now)
	}
	return !backend.Admits(requests, results)
}

func (m *rememberedResult) isFor(r *backend.Request, now int64) bool {
	isCurrent := m.at <= now && now < m.until // The clock may have stepped back.
	return isCurrent && m.cost == r.Cost && m.shape == *r.Shape
}

// resultAt returns the result with its times counted down.
func (m *rememberedResult) resultAt(now int64) backend.Result {
	elapsed := time.Duration(now-m.at) * time.Microsecond
	result := m.result
	result.Wait = max(result.Wait-elapsed, 0)
	result.Reset = max(result.Reset-elapsed, 0)
	result.Remembered = true
	return result
}

// learn takes in the results that Redis gave a call. A call that cannot be remembered ends
// the memory of its keys, which is how a refund on this replica takes effect at once.
func (d *denials) learn(requests []backend.Request, results []backend.Result, keyOf func(int) string, now int64) {
	remember := d.canRemember(requests, results, keyOf)
	if until := d.until.Load(); !remember && now >= until {
		if until != 0 {
			d.until.CompareAndSwap(until, 0)
		}
		return // There is nothing to forget either.
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.byKey) >= maxRemembered || now >= d.until.Load() {
		clear(d.byKey)
	}
	for i := range requests {
		if remember {
			d.remember(keyOf(i), &requests[i], &results[i], now)
		} else {
			delete(d.byKey, keyOf(i))
		}
	}
}

func (d *denials) canRemember(requests []backend.Request, results []backend.Result, keyOf func(int) string) bool {
	if d.lifetime <= 0 || len(requests) > maxRememberedCall || backend.Admits(requests, results) {
		return false
	}
	for i := range requests {
		if !d.canRepeat(&requests[i], &results[i]) {
			return false
		}
		// A key that comes twice is denied for both together, not for each.
		for earlier := range i {
			if keyOf(earlier) == keyOf(i) {
				return false
			}
		}
	}
	return true
}

// remember needs the lock held.
func (d *denials) remember(key string, r *backend.Request, result *backend.Result, now int64) {
	until := now + d.lifetime
	// A denial ends with its wait, unless the cost is more than the bucket can ever hold.
	if result.Denied && r.Cost <= r.Shape.Capacity {
		until = min(until, now+result.Wait.Microseconds())
	}
	d.byKey[key] = rememberedResult{
		shape:  *r.Shape,
		cost:   r.Cost,
		result: *result,
		at:     now,
		until:  until,
	}
	d.until.Store(max(d.until.Load(), until))
}
