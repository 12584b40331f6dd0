package memory

import (
	"hash/maphash"
	"sync"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

// This many entries of a sliding log weigh as much as a bucket.
const logEntriesPerBucket = 4

// A shard is a bounded table of buckets.
type shard struct {
	sync.Mutex
	table
	logs       map[digest][]bucket.Entry
	logEntries int

	limit   int
	hand    position // where the last scan stopped
	evicted int64
	// Once it has had to evict, it is crowded and keeps a queue of newcomers.
	crowded   bool
	newcomers []digest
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
		e = s.add(key)
		s.welcome(e)
	} else if e.state.Expires <= now {
		e.use = usage{flags: e.use.flags & queued}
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
