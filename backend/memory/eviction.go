package memory

import (
	"cmp"
	"math"
	"math/rand/v2"
)

// A full shard evicts its least-used bucket. A new one is always that, so it would
// be forgotten before its second call and its caller never limited. New buckets
// therefore wait in a queue of newcomers, safe from eviction, until they come to its head.
const (
	// The queue may grow to one part in queueShare of the shard at the expense of buckets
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
		victim := s.chooseVictim(now)
		if !s.at(victim).isExpired(now) {
			s.evicted++
		}
		s.drop(victim)
		s.crowded = true
	}
}

// protectNew queues a new bucket, if the shard is short of room.
func (s *shard) protectNew(e *entry) {
	if s.weight() <= s.limit/2 {
		s.crowded = false
	}
	longestQueue := 0
	if s.crowded {
		s.enqueue(e)
		longestQueue = s.size/queueShare + 1
	}
	for len(s.newcomers) > longestQueue {
		s.dequeue()
	}
}

// enqueue keeps the key, since the entry's position changes as others are removed.
func (s *shard) enqueue(e *entry) {
	e.use.flags |= queued
	s.newcomers = append(s.newcomers, e.key)
}

// dequeue ends the protection of the oldest newcomer, and returns its position, or 0 if it
// is no longer held.
func (s *shard) dequeue() position {
	p := *s.link(s.newcomers[0])
	s.newcomers = s.newcomers[1:]
	if p != 0 {
		s.at(p).use.flags &^= queued
	}
	return p
}

// queueExceeds reports whether the queue is more than one part in share of the shard.
func (s *shard) queueExceeds(share int) bool { return len(s.newcomers) > s.size/share }

// chooseVictim picks the least used of the buckets outside the queue, unless the queue
// must give up one of its own that is used even less.
func (s *shard) chooseVictim(now int64) position {
	// When the queue can give up a bucket, no long search is needed to spare a throttled one.
	thorough := !s.queueExceeds(leastQueueShare)
	victim := s.leastUsed(now, thorough)

	for s.queueMustOffer(victim, now) {
		head := s.dequeue()
		if head == 0 {
			continue
		}
		newcomer := s.at(head)
		if newcomer.use.has(revisited) && !newcomer.use.has(throttled) {
			// One that is in use goes round again, until it has used enough to be kept for that.
			newcomer.use.flags &^= revisited
			s.enqueue(newcomer)
		} else if victim == 0 || newcomer.rank(now) <= s.at(victim).rank(now) {
			return head
		}
		// Only a throttled victim is worth trying further newcomers for.
		if s.isExpendable(victim, now) {
			break
		}
	}
	// If neither the sample nor the queue gave one, any bucket will do.
	return cmp.Or(victim, s.advanceCursor())
}

// queueMustOffer reports whether the oldest newcomer must be weighed against a victim from
// outside the queue, which is 0 if none was found.
func (s *shard) queueMustOffer(victim position, now int64) bool {
	if len(s.newcomers) == 0 {
		return false
	}
	if victim == 0 || s.queueExceeds(queueShare) {
		return true
	}
	return s.queueExceeds(leastQueueShare) && s.at(victim).isThrottled(now)
}

// isExpendable reports whether a victim has been found whose loss sets no denied caller free.
func (s *shard) isExpendable(victim position, now int64) bool {
	return victim != 0 && !s.at(victim).isThrottled(now)
}

// leastUsed picks from a sample of the buckets that are not protected, or returns 0. If it
// is to be thorough, the sample grows until it holds one that is expendable.
func (s *shard) leastUsed(now int64, thorough bool) (victim position) {
	sample := evictionSample
	if thorough {
		sample = longSample
	}
	least := uint64(math.MaxUint64)
	for seen := range sample {
		if seen >= evictionSample && s.isExpendable(victim, now) {
			break
		}
		p := position(rand.IntN(s.size) + 1)
		e := s.at(p)
		if e.use.has(queued) && !e.isExpired(now) {
			continue
		}
		if rank := e.rank(now); rank < least {
			victim = p
			least = rank
		}
	}
	return victim
}
