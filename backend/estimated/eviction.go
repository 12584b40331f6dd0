package estimated

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	entriesPerBucket = 8 // towards MaxBuckets
	evictionSample   = 16
	// A counter is spared until this part of the table has been replaced.
	spellsPerTable = 4
)

// Counters are evicted by rank, and within one by how little of them is used.
const (
	rankIdle = 2 * iota
	rankStale
	rankActive
	// A new caller has used less than anyone, so without a spell of its own it
	// would be forgotten after each call.
	rankNew
	rankThrottled
)

// idle reports whether the counter holds nothing worth keeping.
func (c counter) idle(now int64) bool {
	a := c.annex()
	return c.emptyAt() <= now && c.lastLeaves() <= now && c.queued != promptly && c.lookup == noLookup &&
		(a == nil || a.surge == nil || a.surge.idle(now, c.period)) &&
		(!c.shared || c.standing().measuredAt+c.period <= now)
}

func (s *Store) drop(c counter) {
	s.entries -= len(c.log())
	s.counters.remove(c)
}

func (s *Store) noteUse(c counter, r *backend.Request, denied bool) {
	// Asking for more than any bucket holds says nothing about this one.
	c.used, c.throttled = s.created, c.throttled || denied && r.Cost <= r.Shape.Capacity
}

// makeRoom evicts until more counters fit.
func (s *Store) makeRoom(more int, now int64) {
	for s.counters.size > more && s.counters.size+more+s.entries/entriesPerBucket > s.MaxBuckets {
		victim := s.leastUsed(now)
		if !victim.idle(now) {
			s.evicted++
		}
		s.drop(victim)
	}
}

// leastUsed picks from a sample, which grows while all of it is worth keeping.
func (s *Store) leastUsed(now int64) (victim counter) {
	least, seen := math.Inf(1), 0
	for c := range s.counters.shuffled() {
		if rank := s.rank(c, now); rank < least {
			victim, least = c, rank
		}
		if seen++; seen >= evictionSample && least < rankNew || seen >= 8*evictionSample && least < rankThrottled || seen >= 64*evictionSample {
			break
		}
	}
	return victim
}

func (s *Store) rank(c counter, now int64) float64 {
	count, spell := c.own, uint32(s.counters.size/spellsPerTable)
	if sh := c.sharing(); sh != nil {
		count += sh.forecast.counted
	}
	fill := 0.0
	if count > 0 {
		fill = min(count/max(c.limit, tolerance), 1)
	}
	switch {
	case c.idle(now):
		return rankIdle
	case c.throttled:
		return rankThrottled
	case s.created-c.born < spell:
		return rankNew + fill
	case s.created-c.used < spell:
		return rankActive + fill
	}
	return rankStale + fill
}

// Stats returns the buckets held, and the live ones evicted so far.
func (s *Store) Stats() (buckets, evicted int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.counters.size), s.evicted
}
