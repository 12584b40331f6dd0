package policy

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
)

// pollIfNeeded is the regular poll. It also finds out when a failing table is back.
func (s *Store) pollIfNeeded(ctx context.Context) {
	s.turn.Lock()
	defer s.turn.Unlock()
	// Until something is cached or written there is nothing to invalidate or lose.
	isNeeded := s.cursor != "" || s.failing.Load() || s.isInUse()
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
	began := s.Now()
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
	s.polled.Store(began.UnixNano())
	return nil
}

// invalidate makes calls fetch the changed keys again. It keeps their records, to serve
// if that fails. The caller holds turn.
func (c *cache) invalidate(changes backend.Changes) {
	if changes.Unknown {
		c.generation.Add(1)
	}
	for _, encoded := range changes.Keys {
		c.invalidateKey(decodeKey(encoded))
	}
	// Changed records are fetched at once, without waiting for a call to miss. Otherwise
	// a deleted record would be the last known one, and serve if Redis then failed.
	if len(changes.Keys) > 0 {
		c.wakeLoader.Send()
	}
}

func (c *cache) invalidateKey(key Key) {
	c.unknown.Invalidate(key)
	if c.changedSincePage != nil {
		c.changedSincePage[key] = struct{}{}
	}
	old, isCached := c.known.GetEntryQuietly(key)
	if !isCached && !c.isInUse() {
		return
	}
	if !isCached && !c.hasRoom() {
		c.noteLeftOut()
		return
	}
	// With no generation, the entry is invalid. A new key gets one too, or a cache that holds
	// all the records would go on saying that it has none.
	c.known.Set(key, cached{record: old.Value.record, superseded: c.lost})
	c.noteChanged(key)
}

// noteChanged has a key of known fetched in the background. The caller holds turn.
func (c *cache) noteChanged(key Key) {
	c.changed[key] = struct{}{}
	c.hasChanged.Store(true)
}
