package estimated

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// This many entries of a log count as a bucket towards MaxBuckets.
	entriesPerBucket = 8

	// A victim is the least used of a random sample of this many counters.
	evictionSample = 16
	// A new counter goes only if a sample of this many holds nothing of a lower rank.
	sampleBeforeNew = 8 * evictionSample
	// The same, for a throttled one.
	sampleBeforeThrottled = 64 * evictionSample

	// A counter is recent until one part in this many of the table has been replaced.
	recentShare = 4
)

// Counters are evicted by rank, lowest first, and within one by how little of them is used.
// That adds from 0 to 1, so the ranks are 2 apart.
const (
	rankIdle   = 2 * iota // it holds nothing
	rankStale             // it has not been used recently
	rankActive            // it has
	// A new caller has used less than anyone, so without a rank of its own it
	// would be forgotten after each call.
	rankNew
	// To forget a caller who is being denied would set that caller free.
	rankThrottled
)

// idle reports whether the counter holds nothing worth keeping.
func (c counter) idle(now int64) bool {
	// An empty entry is worth keeping too, since it stops a refund from taking a later charge.
	if c.emptyAt() > now || c.lastLeaves() > now {
		return false
	}
	if c.queued == promptly || c.lookup != noLookup {
		return false
	}
	if x := c.extras(); x != nil && x.surge != nil && !x.surge.idle(now, c.period) {
		return false
	}
	// One that has been shared is kept for a period after its last report.
	return !c.shared || c.lastExchange().measuredAt+c.period <= now
}

func (s *Store) drop(c counter) {
	s.entries -= len(c.log())
	s.counters.remove(c)
}

// noteUse records what eviction needs to know of a request.
func (s *Store) noteUse(c counter, r *backend.Request, denied bool) {
	c.usedAt = s.created
	// Asking for more than any bucket holds says nothing about this one.
	if denied && r.Cost <= r.Shape.Capacity {
		c.throttled = true
	}
}

// weight is what counts towards MaxBuckets: the counters, and their logs.
func (s *Store) weight() int { return s.counters.size + s.entries/entriesPerBucket }

// makeRoom evicts until more counters fit. It leaves at least that many, or a call whose
// own logs are over the bound would evict them each time.
func (s *Store) makeRoom(more int, now int64) {
	for s.counters.size > more && s.weight()+more > s.MaxBuckets {
		victim := s.leastUsed(now)
		if !victim.idle(now) {
			s.evicted++
		}
		s.drop(victim)
	}
}

// leastUsed picks from a sample, which grows while all of it is worth keeping.
func (s *Store) leastUsed(now int64) (victim counter) {
	least := math.Inf(1)
	seen := 0
	for c := range s.counters.shuffled() {
		if rank := s.rank(c, now); rank < least {
			victim = c
			least = rank
		}
		seen++
		if seen >= sampleFor(least) {
			break
		}
	}
	return victim
}

// sampleFor returns how many counters must be looked at before one of this rank may go.
func sampleFor(rank float64) int {
	switch {
	case rank < rankNew:
		return evictionSample
	case rank < rankThrottled:
		return sampleBeforeNew
	}
	return sampleBeforeThrottled
}

func (s *Store) rank(c counter, now int64) float64 {
	count := c.own
	if sh := c.sharing(); sh != nil {
		count += sh.forecast.counted
	}
	fill := 0.0
	if count > 0 {
		// A counter that was restored from a snapshot has no limit until its first call.
		fill = min(count/max(c.limit, tolerance), 1)
	}
	recent := uint32(s.counters.size / recentShare)
	switch {
	case c.idle(now):
		return rankIdle
	case c.throttled:
		return rankThrottled
	case s.created-c.createdAt < recent:
		return rankNew + fill
	case s.created-c.usedAt < recent:
		return rankActive + fill
	}
	return rankStale + fill
}
