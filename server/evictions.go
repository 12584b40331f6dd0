package server

import (
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/server/internal/state/durability"
)

// watchEvictions counts the keys that any Redis of this replica drops to make room.
func (s *stores) watchEvictions() {
	count := new(atomic.Int64)
	for _, store := range s.everyRedis() {
		evictions := &durability.Evictions{Redis: store, Log: s.log, Count: count}
		s.life.run(evictions.Run)
	}
	s.metrics.Total("redis.evictions", "Keys that Redis has evicted since this replica started.", count.Load)
}
