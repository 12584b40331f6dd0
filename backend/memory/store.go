// Package memory keeps buckets in this process.
//
// A call is decided atomically and exactly, never fails, and waits for nothing but the
// locks of its own buckets. The store serves every algorithm but backend.Estimated.
//
// Its memory is bounded, whatever keys callers send. What it gives up for that is to
// remember everyone: when it is full it evicts buckets, and their callers start afresh.
// Those of registered consumers and of long periods go last. Among buckets that are alike in
// that, the least used go first and those that have denied a call last, so a flood of new
// keys does not set a caller free.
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
	"github.com/tollgate-rls/tollgate/internal/background"
)

const (
	// maxShards is the number of bits in a shardSet.
	maxShards = 64
	// A shard evicts on its own, so it must be large enough to have a choice.
	minShardSize = 1024

	// Each sweep looks at one part in sweepsPerPass of each shard, and a chunk more.
	sweepPeriod   = time.Second
	sweepsPerPass = 30
)

// Store is a backend.Store in local memory. Its buckets are spread over shards, each with
// its own lock and an even part of the bound.
type Store struct {
	now    func() time.Time
	seed   maphash.Seed // is random, so that callers cannot aim their keys at one shard or chain
	shards []shard      // are a power of two in number
	calls  sync.Pool    // of *call
}

// New returns a store that holds at most maxBuckets buckets, and reads the time from now.
// Every four entries of a sliding log, or places that are held, count as a further bucket.
func New(maxBuckets int, now func() time.Time) *Store {
	count := 1
	for count < maxShards && maxBuckets/(2*count) >= minShardSize {
		count *= 2
	}
	s := &Store{
		now:    now,
		seed:   maphash.MakeSeed(),
		shards: make([]shard, count),
	}
	for i := range s.shards {
		s.shards[i].init(s.seed, max(maxBuckets/count, 1))
	}
	s.calls.New = func() any { return &call{indexByKey: map[digest]int{}} }
	return s
}

// A digest stands for a key, so that a bucket's size does not depend on what
// callers send and snapshots hold none of their text. Its first word chooses the shard,
// and its second the chain within it.
type digest [2]uint64

func digestOf(key []byte, shape *backend.Shape) digest {
	sum := sha256.Sum256(key)
	d := digest{binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:])}
	// A Counter's key does not name its period, so the period is mixed in to keep two such
	// limits apart. For places the period is the lease, and they outlast a change of that.
	if shape.Algorithm != backend.Concurrent {
		d[1] ^= uint64(shape.Period)
	}
	return d
}

// ofTombstone returns the digest for a bucket's tombstone, which is in the same shard.
func (d digest) ofTombstone() digest { return digest{d[0], ^d[1]} }

func (s *Store) shardOf(key digest) int {
	return int(maphash.Comparable(s.seed, key[0]) & uint64(len(s.shards)-1))
}

// A shardSet has a bit for the index of each shard in it.
type shardSet uint64

// lock locks shards in order of index, which rules out deadlock between calls.
func (s *Store) lock(set shardSet) {
	for rest := uint64(set); rest != 0; rest &= rest - 1 {
		s.shards[bits.TrailingZeros64(rest)].Lock()
	}
}

func (s *Store) unlock(set shardSet) {
	for rest := uint64(set); rest != 0; rest &= rest - 1 {
		s.shards[bits.TrailingZeros64(rest)].Unlock()
	}
}

// Take implements backend.Store. It never fails.
func (s *Store) Take(_ time.Time, requests []backend.Request, results []backend.Result) error {
	c, _ := s.calls.Get().(*call)
	defer s.calls.Put(c)

	// The keys are hashed before any lock is held.
	shards := c.prepare(s, requests)
	s.lock(shards)
	defer s.unlock(shards)

	// The clock is read under the locks, so that a bucket sees its calls in order of time.
	now := s.now().UnixMicro()
	c.load()
	c.inherit(requests, now)
	bucket.Decide(requests, c.slots, now, results)
	c.writeBack(requests, results, now)
	return nil
}

// TryTake implements backend.ImmediateStore. It always decides.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return s.Take(time.Time{}, requests, results) == nil
}

// Run frees expired buckets that no call comes across, until ctx ends. The store is right,
// and bounded, without it.
func (s *Store) Run(ctx context.Context) {
	background.Loop{Period: sweepPeriod, Work: s.sweep}.Run(ctx)
}

func (s *Store) sweep(context.Context) {
	s.each(func(sh *shard) {
		sh.sweep(sh.size/sweepsPerPass+chunkSize, s.now().UnixMicro())
	})
}

// Stats returns the buckets held, and the live ones evicted so far.
func (s *Store) Stats() (buckets, evicted int64) {
	s.each(func(sh *shard) {
		buckets += int64(sh.size)
		evicted += sh.evicted
	})
	return buckets, evicted
}

// each visits the shards one at a time, each under its lock.
func (s *Store) each(visit func(*shard)) {
	for i := range s.shards {
		s.shards[i].Lock()
		visit(&s.shards[i])
		s.shards[i].Unlock()
	}
}
