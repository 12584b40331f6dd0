package server

import (
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/server/internal/state/carry"
)

// ledgerSweepInterval is how often a service with no Redis forgets the restores that no longer matter.
const ledgerSweepInterval = 10 * time.Minute

// carryInMemory prepares the buckets in memory for backups and restores.
func (s *stores) carryInMemory() *carry.Memory {
	carried := carry.NewMemory(s.memory, s.settings.MaxBuckets, s.clock.Now)
	s.life.every(ledgerSweepInterval, carried.Sweep)
	s.carried = carried
	return carried
}

// carryInRedis prepares the buckets in Redis for backups and restores, and returns the store for calls.
func (s *stores) carryInRedis(chain backend.Store) backend.Store {
	carried := carry.NewRedis(s.redisDoor(), s.clock.Now)
	s.carried = carried
	// The drop-in may have a Redis that allows no scripts, so it does not look for others' restores.
	if !s.settings.RatelimitKeys {
		carried.Start(s.life.ctx)
		s.life.run(carried.Run)
	}
	return carried.Before(chain, s.settings.StoreTimeout)
}

// oneAtATime keeps the saves that backups and restores ask for from meeting the regular ones.
func oneAtATime(save func() error) func() error {
	var mu sync.Mutex
	return func() error {
		mu.Lock()
		defer mu.Unlock()
		return save()
	}
}
