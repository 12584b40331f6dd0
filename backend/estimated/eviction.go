package estimated

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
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

	// A counter is recent until one part in this many of its class has been replaced.
	recentShare = 4
)

// The counters of a class are evicted by rank, lowest first, and within one by how little of them is used.
// That adds from 0 to 1, so the ranks are 2 apart.
const (
	rankStale  = 2 * iota // it has not been used recently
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

// A class is the store's account of its counters of one eviction.Class.
type class struct {
	size    int
	entries int    // of their logs
	created uint32 // counters so far; it wraps, so only differences mean anything
}

// joinClass counts a counter, and its log, as the newest of a class.
func (s *Store) joinClass(c counter, id eviction.Class) {
	joined := &s.classes[id]
	joined.size++
	joined.created++
	c.class = id
	c.createdAt = joined.created
	c.usedAt = joined.created
	s.countEntries(c, len(c.log()))
}

func (s *Store) leaveClass(c counter) {
	s.classes[c.class].size--
	s.countEntries(c, -len(c.log()))
}

// countEntries notes that a counter's log has grown, or shrunk.
func (s *Store) countEntries(c counter, added int) {
	s.entries += added
	s.classes[c.class].entries += added
}

func (s *Store) drop(c counter) {
	s.leaveClass(c)
	s.counters.remove(c)
}

// noteUse records what eviction needs to know of a request.
func (s *Store) noteUse(c counter, r *backend.Request, denied bool) {
	c.usedAt = s.classes[c.class].created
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
		victim := s.leastUsed(s.chooseClass(), now)
		if !victim.idle(now) {
			s.evicted++
		}
		s.drop(victim)
	}
}

func (s *Store) chooseClass() eviction.Class {
	var weights [eviction.Classes]int
	for i := range s.classes {
		weights[i] = s.classes[i].size + s.classes[i].entries/entriesPerBucket
	}
	return eviction.Choose(weights, s.MaxBuckets)
}

// leastUsed picks from a sample of a class, which grows while all of it is worth keeping. An
// idle counter of any class ends the search.
func (s *Store) leastUsed(class eviction.Class, now int64) (victim counter) {
	least := math.Inf(1)
	// The walk meets every class, so a smaller one needs a longer walk for the same sample.
	stepsForEach := min(s.counters.size/s.classes[class].size, eviction.ShareOfStore)
	steps := 0
	for c := range s.counters.shuffled() {
		if c.idle(now) {
			return c
		}
		if rank := s.rank(c); c.class == class && rank < least {
			victim = c
			least = rank
		}
		steps++
		if victim.record != nil && steps >= sampleFor(least)*stepsForEach {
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

func (s *Store) rank(c counter) float64 {
	count := c.own
	if sh := c.sharing(); sh != nil {
		count += sh.forecast.counted
	}
	fill := 0.0
	if count > 0 {
		// A counter that was restored from a snapshot has no limit until its first call.
		fill = min(count/max(c.limit, tolerance), 1)
	}
	own := &s.classes[c.class]
	recent := uint32(own.size / recentShare)
	switch {
	case c.throttled:
		return rankThrottled
	case own.created-c.createdAt < recent:
		return rankNew + fill
	case own.created-c.usedAt < recent:
		return rankActive + fill
	}
	return rankStale + fill
}
