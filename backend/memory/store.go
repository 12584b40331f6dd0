// Package memory keeps buckets in this process: sharded, bounded and expiring.
package memory

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

const (
	maxShards = 64 // a call's shards fit one uint64
	// A shard evicts on its own, so it must be large enough to have a choice.
	minShardSize = 1024
)

// Store is a backend.Store in local memory.
type Store struct {
	now    func() time.Time
	seed   maphash.Seed
	shards []shard
	calls  sync.Pool
}

// New returns a store that holds at most maxBuckets buckets.
func New(maxBuckets int, now func() time.Time) *Store {
	count := 1
	for count < maxShards && maxBuckets/(2*count) >= minShardSize {
		count *= 2
	}
	s := &Store{now: now, seed: maphash.MakeSeed(), shards: make([]shard, count)}
	for i := range s.shards {
		s.shards[i].init(s.seed, max(maxBuckets/count, 1))
	}
	s.calls.New = func() any { return &call{seen: map[digest]int{}} }
	return s
}

// A digest stands for a key, so that a bucket's size does not depend on what
// callers send and snapshots hold none of their text.
type digest [2]uint64

func digestOf(key []byte, shape *backend.Shape) digest {
	sum := sha256.Sum256(key)
	d := digest{binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:])}
	// A Counter's key does not name its period. Places outlast a change of lease.
	if shape.Algorithm != backend.Concurrent {
		d[1] ^= uint64(shape.Period)
	}
	return d
}

func (s *Store) shardOf(key digest) int {
	return int(maphash.Comparable(s.seed, key[0]) & uint64(len(s.shards)-1))
}

// Take implements backend.Store. It never fails.
func (s *Store) Take(_ time.Time, requests []backend.Request, results []backend.Result) error {
	c, _ := s.calls.Get().(*call)
	defer s.calls.Put(c)
	locked := c.prepare(s, requests)

	// Locking in order of index rules out deadlock.
	for rest := locked; rest != 0; rest &= rest - 1 {
		s.shards[bits.TrailingZeros64(rest)].Lock()
	}
	defer func() {
		for rest := locked; rest != 0; rest &= rest - 1 {
			s.shards[bits.TrailingZeros64(rest)].Unlock()
		}
	}()

	now := s.now().UnixMicro()
	if len(c.places) > 1 {
		c.warm()
	}
	for i := range c.places {
		p := &c.places[i]
		p.slot.Bucket = p.shard.read(p.key)
	}
	for i := range requests {
		if r := &requests[i]; r.Parent > 0 && c.slots[i].Expires <= now {
			if at, ok := c.seen[digestOf(r.Key[:r.Parent], r.Shape)]; ok {
				c.slots[i].Inherit(&c.places[at].slot, r, now)
			}
		}
	}
	bucket.Decide(requests, c.slots, now, results)
	for i := range requests {
		if requests[i].Op != backend.Peek {
			c.places[c.placeOf[i]].use.note(&requests[i], &results[i])
		}
	}
	for i := range c.places {
		p := &c.places[i]
		p.shard.write(p.key, &p.slot.Bucket, p.use, now)
	}
	return nil
}

// TryTake implements backend.ImmediateStore. It always decides.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return s.Take(time.Time{}, requests, results) == nil
}

// Run frees expired buckets that no call comes across, until ctx ends.
func (s *Store) Run(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			s.each(func(sh *shard) { sh.sweep(sh.size/30+chunkSize, s.now().UnixMicro()) })
		}
	}
}

// Stats returns the buckets held, and the live ones evicted so far.
func (s *Store) Stats() (buckets, evicted int64) {
	s.each(func(sh *shard) { buckets, evicted = buckets+int64(sh.size), evicted+sh.evicted })
	return buckets, evicted
}

func (s *Store) each(visit func(*shard)) {
	for i := range s.shards {
		s.shards[i].Lock()
		visit(&s.shards[i])
		s.shards[i].Unlock()
	}
}

// A call is the reusable working space of Take.
type call struct {
	places  []place // one for each distinct key
	placeOf []int   // by request
	slots   []*bucket.Slot
	seen    map[digest]int
}

type place struct {
	key   digest
	shard *shard
	slot  bucket.Slot
	use   usage
	chain position // for warm
}

// warm reads the start of each place's chain, a step at a time for all of them. The CPU
// then waits for their memory together, and not for each in turn.
func (c *call) warm() {
	for i := range c.places {
		p := &c.places[i]
		p.chain = *p.shard.head(p.key)
	}
	for range 2 {
		for i := range c.places {
			if p := &c.places[i]; p.chain != 0 {
				p.chain = p.shard.at(p.chain).next
			}
		}
	}
}

// prepare gives each request its place and returns the set of their shards.
func (c *call) prepare(s *Store, requests []backend.Request) (shards uint64) {
	c.places, c.placeOf, c.slots = c.places[:0], c.placeOf[:0], c.slots[:0]
	clear(c.seen)
	for i := range requests {
		key := digestOf(requests[i].Key, requests[i].Shape)
		at, ok := c.seen[key]
		if !ok {
			index := s.shardOf(key)
			at, shards = len(c.places), shards|1<<index
			c.places = append(c.places, place{key: key, shard: &s.shards[index]})
			if len(requests) > 1 {
				c.seen[key] = at
			}
		}
		c.placeOf = append(c.placeOf, at)
	}
	for _, at := range c.placeOf {
		c.slots = append(c.slots, &c.places[at].slot)
	}
	return shards
}
