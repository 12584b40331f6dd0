package memory

import (
	"hash/maphash"
	"math"
	"sync"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

const (
	evictionSample = 16
	// This many entries of a sliding log weigh as much as a bucket.
	logEntriesPerBucket = 4
)

// A shard is a bounded table of buckets.
type shard struct {
	sync.Mutex
	table
	logs       map[digest][]bucket.Entry
	logEntries int

	limit   int
	hand    position // where the last scan stopped
	newest  digest
	evicted int64
}

func (s *shard) init(seed maphash.Seed, limit int) {
	s.seed, s.limit, s.logs = seed, limit, map[digest][]bucket.Entry{}
	s.rehash(minHeads)
}

func (s *shard) read(key digest) bucket.Bucket {
	if e := s.find(key); e != nil {
		return bucket.Bucket{State: e.state, Log: s.logs[key]}
	}
	return bucket.Bucket{}
}

func (s *shard) write(key digest, b *bucket.Bucket, use usage, now int64) {
	e := s.find(key)
	if e == nil {
		if !b.Dirty || b.Expires <= now {
			return
		}
		// Looking at two for each one added keeps pace with a flood of new keys.
		s.sweep(2, now)
		s.makeRoom(1, now)
		e, s.newest = s.add(key), key
	} else if e.state.Expires <= now {
		e.use = usage{}
	}
	e.use.merge(use)
	if b.Dirty {
		e.state = b.State
		s.setLog(key, b.Log)
		s.makeRoom(0, now)
	}
}

func (s *shard) setLog(key digest, log []bucket.Entry) {
	s.logEntries += len(log) - len(s.logs[key])
	if len(log) > 0 {
		s.logs[key] = log
	} else {
		delete(s.logs, key)
	}
}

func (s *shard) drop(p position) {
	s.setLog(s.at(p).key, nil)
	s.remove(p)
}

func (s *shard) advanceHand() position {
	if s.hand++; int(s.hand) > s.size {
		s.hand = 1
	}
	return s.hand
}

// sweep drops the expired among the next count entries.
func (s *shard) sweep(count int, now int64) {
	for ; count > 0 && s.size > 0; count-- {
		if p := s.advanceHand(); s.at(p).state.Expires <= now {
			s.drop(p)
			s.hand-- // another entry has moved here
		}
	}
}

// makeRoom evicts until extra more buckets fit. The last bucket is not evicted
// for the size of its own log.
func (s *shard) makeRoom(extra int, now int64) {
	for s.size+extra > 1 && s.size+extra+s.logEntries/logEntriesPerBucket > s.limit {
		victim := s.leastUsed(now)
		if s.at(victim).state.Expires > now {
			s.evicted++
		}
		s.drop(victim)
	}
}

// leastUsed picks from a sample and the newest bucket. With the newest always a
// candidate, a flood of new keys evicts its own before any that is used more.
func (s *shard) leastUsed(now int64) position {
	var victim position
	least := uint64(math.MaxUint64)
	consider := func(p position) {
		if rank := s.at(p).rank(now); rank < least {
			victim, least = p, rank
		}
	}
	for range evictionSample {
		consider(s.advanceHand())
	}
	if p := *s.link(s.newest); p != 0 {
		consider(p)
	}
	return victim
}

// usage is how hard a bucket was used, as of its last call.
type usage struct {
	fill      uint16 // 65535 is empty of tokens
	calls     uint8
	throttled bool
}

func (u *usage) note(r *backend.Request, result *backend.Result) {
	fill := min(float64(result.Used)/float64(max(r.Shape.Capacity, 1)), 1)
	// Asking for more than any bucket holds says nothing about this one.
	throttled := result.Denied && r.Cost <= r.Shape.Capacity
	u.merge(usage{fill: uint16(fill * math.MaxUint16), calls: 1, throttled: throttled})
}

func (u *usage) merge(latest usage) {
	if latest.calls > 0 {
		u.fill, u.throttled = latest.fill, u.throttled || latest.throttled
		u.calls = min(u.calls, math.MaxUint8-1) + 1
	}
}

// rank orders entries for eviction, lowest first.
func (e *entry) rank(now int64) uint64 {
	if e.state.Expires <= now {
		return 0
	}
	rank := uint64(e.use.fill)<<8 | uint64(e.use.calls)
	if e.use.throttled {
		rank |= 1 << 24
	}
	return 1 + rank
}
