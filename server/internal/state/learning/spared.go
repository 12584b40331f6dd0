package learning

import (
	"maps"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// sparedPart says that the bound on spared entries is one part in this many of their table's.
const sparedPart = 4

// spared keeps entries that a table's cache has evicted before they lapsed. The cache goes by
// use alone, so a flood in one domain can push out all that another has learned. Here each
// domain and rule is sure of a share.
//
// An entry stays until it lapses, even if the cache has its key again. The cache's is then the
// newer, and replaces this one when it is evicted in its turn.
type spared[V value] struct {
	mu      sync.RWMutex
	entries map[string]entry[V]
	shares  *bounded.Shares
	sweeps  bounded.Sometimes
}

func newSpared[V value](tableSize int) *spared[V] {
	return &spared[V]{entries: map[string]entry[V]{}, shares: bounded.NewShares(tableSize / sparedPart)}
}

// get returns the zero entry for a key that is not kept.
func (s *spared[V]) get(key string) entry[V] {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.entries[key]
}

func (s *spared[V]) all() map[string]entry[V] {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.entries)
}

// offer keeps an evicted entry if its tenant has room, and reports whether its value is lost.
func (s *spared[V]) offer(key string, evicted entry[V], now time.Time) (lost bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, isKept := s.entries[key]; isKept {
		s.entries[key] = evicted
		return false
	}
	if evicted.value.lapses() <= now.UnixMicro() {
		return false
	}
	// A sweep visits every entry, so a flood must not bring one about with each eviction.
	if s.shares.IsFull() && s.sweeps.IsDue(now, time.Second) {
		s.dropLapsed(now.UnixMicro())
	}
	// A kind's key starts as a bucket's does, with its meter where that has its rule.
	tenant := bounded.TenantOfBucket(key)
	if !s.shares.HasRoom(tenant) {
		return true
	}
	s.shares.Add(tenant)
	s.entries[key] = evicted
	return false
}

func (s *spared[V]) dropLapsed(now int64) {
	for key, kept := range s.entries {
		if kept.value.lapses() <= now {
			delete(s.entries, key)
			s.shares.Remove(bounded.TenantOfBucket(key))
		}
	}
}
