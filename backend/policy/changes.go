package policy

import (
	"context"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend"
)

// pollIfNeeded is the regular poll. It also finds out when a failing table is back.
func (s *Store) pollIfNeeded(ctx context.Context) {
	s.turn.Lock()
	defer s.turn.Unlock()
	// Until something is cached or written there is nothing to invalidate or lose.
	isNeeded := s.cursor != "" || s.failing.Load() || (s.InUse != nil && s.InUse())
	if !isNeeded {
		return
	}
	err := s.poll(ctx)
	s.failing.Store(err != nil)
}

// poll invalidates what any replica has changed in a shared table since the last poll.
// The caller holds turn.
func (s *Store) poll(ctx context.Context) error {
	shared, ok := s.table.(backend.SharedTable)
	if !ok {
		return nil
	}
	changes, err := shared.Changes(ctx, s.cursor)
	if err != nil {
		return err
	}
	if changes.Lost != s.lost {
		// A missing record means something else during a loss, so every entry is in doubt
		// both when one starts and when it ends.
		changes.Unknown = true
		s.lost = changes.Lost
		if s.Lost != nil {
			s.Lost(s.lost)
		}
	}
	s.cursor = changes.Cursor
	s.invalidate(changes)

	// Changed records are fetched at once, without waiting for a call to miss. Otherwise
	// a deleted record would be the last known one, and serve if Redis then failed.
	for _, encoded := range changes.Keys {
		key := decodeKey(encoded)
		if _, isCached := s.known.GetEntryQuietly(key); isCached {
			s.request(key)
		}
	}
	return nil
}

// invalidate makes calls fetch the changed keys again. It keeps their records, to serve
// if that fails. The caller holds turn.
func (c *cache) invalidate(changes backend.Changes) {
	if changes.Unknown {
		c.generation.Add(1)
	}
	for _, encoded := range changes.Keys {
		key := decodeKey(encoded)
		c.unknown.Invalidate(key)
		c.known.ComputeIfPresent(key, func(entry cached) (cached, otter.ComputeOp) {
			// With no generation, the entry is invalid.
			return cached{record: entry.record, superseded: c.lost}, otter.WriteOp
		})
	}
}
