package memory

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// Each visits a copy of every bucket, for a backup, until a visit fails. It holds each shard
// only while copying it, so a slow visit holds up no call.
func (s *Store) Each(visit func(storage.Digest, storage.Bucket) error) error {
	for i := range s.shards {
		keys, buckets := s.shards[i].copyAll(s.now().UnixMicro())
		for j, key := range keys {
			if err := visit(key, buckets[j]); err != nil {
				return err
			}
		}
	}
	return nil
}

// copyAll takes the shard's lock, and returns the buckets that are not obsolete.
func (s *shard) copyAll(now int64) ([]storage.Digest, []storage.Bucket) {
	s.Lock()
	defer s.Unlock()
	keys := make([]storage.Digest, 0, s.size)
	buckets := make([]storage.Bucket, 0, s.size)
	for p := position(1); int(p) <= s.size; p++ {
		e := s.at(p)
		if !e.isObsolete(now) {
			keys = append(keys, storage.Digest(e.key))
			buckets = append(buckets, s.copyOf(e))
		}
	}
	return keys, buckets
}

func (s *shard) copyOf(e *entry) storage.Bucket {
	b := storage.Bucket{
		Used:    e.state.Used,
		At:      e.state.At,
		Aux:     e.state.Aux,
		Price:   e.state.Price,
		Expires: e.state.Expires,
		IsCycle: e.use.has(cycle),
	}
	for _, charge := range s.logs[e.key] {
		b.Log = append(b.Log, storage.LogEntry(charge))
	}
	return b
}

// Update lets a restore change one bucket, with no call in between. change is given a copy,
// which is zero if there is no such bucket, and reports whether to store it.
func (s *Store) Update(key storage.Digest, change func(*storage.Bucket) bool) {
	sh := &s.shards[s.shardOf(digest(key))]
	sh.Lock()
	defer sh.Unlock()
	var b storage.Bucket
	if e := sh.find(digest(key)); e != nil {
		b = sh.copyOf(e)
	}
	if !change(&b) {
		return
	}

	state := bucket.State{Used: b.Used, At: b.At, Aux: b.Aux, Price: b.Price, Expires: b.Expires}
	changed := bucket.Bucket{State: state, Dirty: true}
	for _, charge := range b.Log {
		changed.Log = append(changed.Log, bucket.Entry(charge))
	}
	// No request says how large the bucket is, but nearly all have the greatest capacity.
	part := min(float64(b.Used)/backend.MaxCapacity, 1)
	use := usage{fill: uint16(part * math.MaxUint16), calls: 1}
	if b.IsCycle {
		use.flags = cycle
	}
	// Until the bucket's next call, the time that it has left stands in for its period.
	now := s.now().UnixMicro()
	use.setClass(eviction.ClassOfPeriod(b.Expires - now))
	sh.write(digest(key), &changed, use, now)
}
