package memory

import (
	"hash/maphash"
	"sync"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
)

const (
	// This many entries of a log take as much memory as a bucket.
	logEntriesPerBucket = 4
	// Looking for expired buckets among this many, for each one that is added, keeps pace
	// with a flood of new keys.
	sweptPerAddition = 2
)

// A shard is a bounded table of buckets. Its methods need its lock held, unless they say
// that they take it.
type shard struct {
	sync.Mutex
	table
	// Logs are kept apart from the table, so that its entries need no pointer.
	logs       map[digest][]bucket.Entry
	logEntries int // in all of them

	limit   int      // on its weight
	cursor  position // where the last sweep stopped
	evicted int64    // buckets that were dropped before they had expired

	// A shard is crowded from when it has to evict until it is half empty again. Only then
	// does it keep queues of newcomers.
	crowded bool
	classes [eviction.Classes]class
}

// A class is a shard's account of its buckets of one eviction.Class.
type class struct {
	id         eviction.Class
	size       int
	logEntries int
	newcomers  []digest // oldest first
}

func (s *shard) classOf(e *entry) *class { return &s.classes[e.use.class()] }

func (s *shard) init(seed maphash.Seed, limit int) {
	s.seed = seed
	s.limit = limit
	s.logs = map[digest][]bucket.Entry{}
	s.rehash(minHeads)
	for id := range eviction.Class(eviction.Classes) {
		s.classes[id].id = id
	}
}

// read returns a copy of a bucket, which may have expired, or else a new one.
func (s *shard) read(key digest) bucket.Bucket {
	if e := s.find(key); e != nil {
		return bucket.Bucket{State: e.state, Log: s.logs[key]}
	}
	return bucket.Bucket{}
}

// write stores a bucket if it is Dirty. Its usage is noted even if it is not, since a denial
// changes no bucket and is the best reason to keep one.
func (s *shard) write(key digest, b *bucket.Bucket, use usage, now int64) {
	e := s.find(key)
	if e == nil {
		written := entry{state: b.State, use: use}
		if !b.Dirty || written.isObsolete(now) {
			// It is the same as a new bucket, so it need not be held.
			return
		}
		s.sweep(sweptPerAddition, now)
		s.makeRoom(1, now)
		e = s.add(key)
		e.use.setClass(use.class())
		s.classOf(e).size++
		s.protectNew(e)
	} else if e.isExpired(now) {
		// Its old usage is over, but its key is still in the queue if it was.
		e.use = usage{flags: e.use.flags & (queued | cycle | classBits)}
	}
	// A class never falls. A settlement, or a call whose record could not be read, does not
	// know that the bucket is a registered consumer's.
	if use.class() > e.use.class() {
		s.promote(e, use.class())
	}
	e.use.merge(use)
	if b.Dirty {
		e.state = b.State
		s.setLog(e, b.Log)
		// The log may have grown. This comes last, since evicting moves entries.
		s.makeRoom(0, now)
	}
}

// promote moves an entry to a higher class.
func (s *shard) promote(e *entry, to eviction.Class) {
	logEntries := len(s.logs[e.key])
	s.classOf(e).size--
	s.classOf(e).logEntries -= logEntries
	e.use.setClass(to)
	s.classOf(e).size++
	s.classOf(e).logEntries += logEntries
	// Its key stays in the old class's queue, which passes over it.
	e.use.flags &^= queued | revisited
}

func (s *shard) setLog(e *entry, log []bucket.Entry) {
	added := len(log) - len(s.logs[e.key])
	s.logEntries += added
	s.classOf(e).logEntries += added
	if len(log) > 0 {
		s.logs[e.key] = log
	} else {
		delete(s.logs, e.key)
	}
}

func (s *shard) drop(p position) {
	e := s.at(p)
	s.setLog(e, nil)
	s.classOf(e).size--
	s.remove(p)
}

// advanceCursor returns the next position, going round a table that is not empty.
func (s *shard) advanceCursor() position {
	s.cursor++
	if int(s.cursor) > s.size {
		s.cursor = 1
	}
	return s.cursor
}

// sweep drops the obsolete among the next count entries.
func (s *shard) sweep(count int, now int64) {
	for range count {
		if s.size == 0 {
			return
		}
		p := s.advanceCursor()
		if s.at(p).isObsolete(now) {
			s.drop(p)
			// The last entry has moved to this position, so it is looked at again.
			s.cursor--
		}
	}
}
