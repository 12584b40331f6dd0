package memory

import (
	"cmp"
	"math"
	"math/rand/v2"

	"github.com/tollgate-rls/tollgate/backend"
)

// A full shard evicts its least-used bucket. A new one is always that, so it would
// be forgotten before its second call and its caller never limited. New buckets
// therefore wait in a queue, out of reach, until they come to its head.
const (
	// The queue may grow to one part in this many of the shard at the expense of
	// buckets that have denied nothing, and to one in the second at anyone's.
	queueShare, leastQueueShare = 2, 8

	evictionSample = 16
	// A bucket that has denied a call goes only if this many hold no other.
	longSample = 1024
)

// makeRoom evicts until extra more buckets fit. The last bucket is not evicted
// for the size of its own log.
func (s *shard) makeRoom(extra int, now int64) {
	for s.size+extra > 1 && s.size+extra+s.logEntries/logEntriesPerBucket > s.limit {
		victim := s.chooseVictim(now)
		if s.at(victim).state.Expires > now {
			s.evicted++
		}
		s.drop(victim)
		s.crowded = true
	}
}

// welcome queues a new bucket, if the shard is short of room.
func (s *shard) welcome(e *entry) {
	if s.crowded = s.crowded && s.size+s.logEntries/logEntriesPerBucket > s.limit/2; s.crowded {
		e.use.flags |= queued
		s.newcomers = append(s.newcomers, e.key)
	}
	for len(s.newcomers) > s.size/queueShare+1 || !s.crowded && len(s.newcomers) > 0 {
		s.dequeue()
	}
}

// dequeue ends the protection of the oldest newcomer, and returns it if it is still held.
func (s *shard) dequeue() position {
	p := *s.link(s.newcomers[0])
	if s.newcomers = s.newcomers[1:]; p != 0 {
		s.at(p).use.flags &^= queued
	}
	return p
}

func (s *shard) chooseVictim(now int64) position {
	pastLeast := func() bool { return len(s.newcomers) > s.size/leastQueueShare }
	victim := s.leastUsed(now, !pastLeast())
	for len(s.newcomers) > 0 && (victim == 0 || len(s.newcomers) > s.size/queueShare || pastLeast() && s.at(victim).isThrottled(now)) {
		head := s.dequeue()
		if head == 0 {
			continue
		}
		// One that is in use goes round again, until its usage can speak for it.
		if e := s.at(head); e.use.flags&(revisited|throttled) == revisited {
			e.use.flags = e.use.flags&^revisited | queued
			s.newcomers = append(s.newcomers, e.key)
		} else if victim == 0 || e.rank(now) <= s.at(victim).rank(now) {
			return head
		}
		if victim != 0 && !s.at(victim).isThrottled(now) {
			break
		}
	}
	return cmp.Or(victim, s.advanceHand())
}

// leastUsed picks from a sample of the buckets that are not queued, or returns 0.
func (s *shard) leastUsed(now int64, thorough bool) (victim position) {
	least := uint64(math.MaxUint64)
	for seen := 0; seen < evictionSample || thorough && seen < longSample && (victim == 0 || s.at(victim).isThrottled(now)); seen++ {
		p := position(rand.IntN(s.size) + 1)
		if e := s.at(p); (e.use.flags&queued == 0 || e.state.Expires <= now) && e.rank(now) < least {
			victim, least = p, e.rank(now)
		}
	}
	return victim
}

// usage is how hard a bucket was used, as of its last call.
type usage struct {
	fill  uint16 // 65535 is empty of tokens
	calls uint8
	flags uint8
}

const (
	throttled = 1 << iota // it has denied a call
	queued
	revisited // since it joined the queue
)

func (u *usage) note(r *backend.Request, result *backend.Result) {
	latest := usage{fill: uint16(min(float64(result.Used)/float64(max(r.Shape.Capacity, 1)), 1) * math.MaxUint16), calls: 1}
	// Asking for more than any bucket holds says nothing about this one.
	if result.Denied && r.Cost <= r.Shape.Capacity {
		latest.flags = throttled
	}
	u.merge(latest)
}

func (u *usage) merge(latest usage) {
	if latest.calls == 0 {
		return
	}
	if u.flags&queued != 0 && u.calls > 0 {
		u.flags |= revisited
	}
	u.fill, u.flags, u.calls = latest.fill, u.flags|latest.flags, min(u.calls, math.MaxUint8-1)+1
}

func (e *entry) isThrottled(now int64) bool {
	return e.use.flags&throttled != 0 && e.state.Expires > now
}

// rank orders entries for eviction, lowest first.
func (e *entry) rank(now int64) uint64 {
	if e.state.Expires <= now {
		return 0
	}
	return 1 + (uint64(e.use.flags&throttled)<<24 | uint64(e.use.fill)<<8 | uint64(e.use.calls))
}
