package memory

import (
	"math"
	"math/rand/v2"

	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
)

// A full shard chooses a class, and evicts its least-used bucket. A new one is always that, so
// it would be forgotten before its second call and its caller never limited. New buckets
// therefore wait in their class's queue of newcomers, safe from eviction, until they come to its head.
const (
	// The queue may grow to one part in queueShare of the class at the expense of buckets
	// that have denied nothing.
	queueShare = 2
	// It may grow to one part in leastQueueShare at the expense of any bucket.
	leastQueueShare = 8

	// A victim is the least used of this many buckets, picked at random.
	evictionSample = 16
	// A bucket that has denied a call goes only if a sample of this many holds no other.
	longSample = 1024
)

// weight is what counts towards the shard's limit: its buckets, and their logs.
func (s *shard) weight() int { return s.size + s.logEntries/logEntriesPerBucket }

// makeRoom evicts until extra more buckets fit. The last bucket is not evicted
// for the size of its own log.
func (s *shard) makeRoom(extra int, now int64) {
	for s.size+extra > 1 && s.weight()+extra > s.limit {
		victim := s.chooseVictim(s.chooseClass(), now)
		if !s.at(victim).isExpired(now) {
			s.evicted++
		}
		s.drop(victim)
		s.crowded = true
	}
}

func (s *shard) chooseClass() *class {
	var weights [eviction.Classes]int
	for i := range s.classes {
		weights[i] = s.classes[i].size + s.classes[i].logEntries/logEntriesPerBucket
	}
	return &s.classes[eviction.Choose(weights, s.limit)]
}

// protectNew queues a new bucket, if the shard is short of room.
func (s *shard) protectNew(e *entry) {
	if !s.crowded {
		return
	}
	if s.weight() <= s.limit/2 {
		s.crowded = false
		for i := range s.classes {
			s.shortenQueue(&s.classes[i], 0)
		}
		return
	}
	c := s.classOf(e)
	c.enqueue(e)
	s.shortenQueue(c, c.size/queueShare+1)
}

func (s *shard) shortenQueue(c *class, length int) {
	for len(c.newcomers) > length {
		s.dequeue(c)
	}
}

// enqueue keeps the key, since the entry's position changes as others are removed.
func (c *class) enqueue(e *entry) {
	e.use.flags |= queued
	c.newcomers = append(c.newcomers, e.key)
}

// dequeue ends the protection of a class's oldest newcomer, and returns its position, or 0 if
// the class no longer holds it.
func (s *shard) dequeue(c *class) position {
	p := *s.link(c.newcomers[0])
	c.newcomers = c.newcomers[1:]
	if p == 0 || s.at(p).use.class() != c.id {
		return 0
	}
	s.at(p).use.flags &^= queued
	return p
}

// queueExceeds reports whether the queue is more than one part in share of the class.
func (c *class) queueExceeds(share int) bool { return len(c.newcomers) > c.size/share }

// chooseVictim picks the least used of a class's buckets outside the queue, unless the queue
// must give up one of its own that is used even less.
func (s *shard) chooseVictim(c *class, now int64) position {
	// When the queue can give up a bucket, no long search is needed to spare a throttled one.
	thorough := !c.queueExceeds(leastQueueShare)
	victim := s.leastUsed(c, now, thorough)
	if victim != 0 && s.at(victim).isObsolete(now) {
		return victim
	}

	for s.queueMustOffer(c, victim, now) {
		head := s.dequeue(c)
		if head == 0 {
			continue
		}
		newcomer := s.at(head)
		if newcomer.use.has(revisited) && !newcomer.use.has(throttled) {
			// One that is in use goes round again, until it has used enough to be kept for that.
			newcomer.use.flags &^= revisited
			c.enqueue(newcomer)
		} else if victim == 0 || newcomer.rank(now) <= s.at(victim).rank(now) {
			return head
		}
		// Only a throttled victim is worth trying further newcomers for.
		if s.isExpendable(victim, now) {
			break
		}
	}
	if victim == 0 {
		return s.anyOf(c)
	}
	return victim
}

// anyOf returns some bucket of a class that is not empty. It is for a class of a few long logs,
// which a sample can miss.
func (s *shard) anyOf(c *class) position {
	for {
		p := s.advanceCursor()
		if s.at(p).use.class() == c.id {
			return p
		}
	}
}

// queueMustOffer reports whether the oldest newcomer must be weighed against a victim from
// outside the queue, which is 0 if none was found.
func (s *shard) queueMustOffer(c *class, victim position, now int64) bool {
	if len(c.newcomers) == 0 {
		return false
	}
	if victim == 0 || c.queueExceeds(queueShare) {
		return true
	}
	return c.queueExceeds(leastQueueShare) && s.at(victim).isThrottled(now)
}

// isExpendable reports whether a victim has been found whose loss sets no denied caller free.
func (s *shard) isExpendable(victim position, now int64) bool {
	return victim != 0 && !s.at(victim).isThrottled(now)
}

// leastUsed picks from a sample of a class's buckets that are not protected, or returns 0. If it
// is to be thorough, the sample grows until it holds one that is expendable. An obsolete bucket
// of any class ends the search.
func (s *shard) leastUsed(c *class, now int64, thorough bool) (victim position) {
	// Picks fall on every class, so a smaller one needs more of them for the same sample.
	picksForEach := min(s.size/c.size, eviction.ShareOfStore)
	picks := evictionSample * picksForEach
	mostPicks := picks
	if thorough {
		mostPicks = longSample * picksForEach
	}
	least := uint64(math.MaxUint64)
	for picked := range mostPicks {
		if picked >= picks && s.isExpendable(victim, now) {
			break
		}
		p := position(rand.IntN(s.size) + 1)
		e := s.at(p)
		if e.isObsolete(now) {
			return p
		}
		isProtected := e.use.has(queued) && !e.isExpired(now)
		if isProtected || e.use.class() != c.id {
			continue
		}
		if rank := e.rank(now); rank < least {
			victim = p
			least = rank
		}
	}
	return victim
}
