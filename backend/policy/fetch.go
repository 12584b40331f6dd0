package policy

import (
	"context"
	"maps"
	"slices"
	"strings"
)

// maxFetch bounds the keys of one fetch. A miss that finds it full is not fetched.
const maxFetch = 4096

// A fetch is one read of the table, for the misses that arrived while the one before it
// was under way. So however many calls miss, they cost the table one read at a time.
type fetch struct {
	// records has a key for each miss. Its values, and ok, may be read once done is closed.
	records map[Key]*Record
	ok      bool
	done    chan struct{}
}

// request returns the fetch that will get a key, or nil if too many are waiting.
func (c *cache) request(key Key) *fetch {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range []*fetch{c.current, c.next} {
		if f == nil {
			continue
		}
		if _, asked := f.records[key]; asked {
			return f
		}
	}
	if c.next == nil {
		c.next = &fetch{records: map[Key]*Record{}, done: make(chan struct{})}
		// This cannot block: next is cleared only after Run has received the signal before.
		c.wake <- struct{}{}
	}
	if len(c.next.records) == maxFetch {
		c.Overflowed()
		return nil
	}
	// The key's texts are copied, so that the cache does not keep a whole call alive.
	copied := Key{Kind: key.Kind, Domain: strings.Clone(key.Domain), ID: strings.Clone(key.ID)}
	c.next.records[copied] = nil
	return c.next
}

// fetch reads the misses that have collected, caches them, and wakes the calls that wait.
func (s *Store) fetch(ctx context.Context) {
	s.turn.Lock()
	defer s.turn.Unlock()

	f := s.beginFetch()
	keys := slices.Collect(maps.Keys(f.records))
	records, err := s.read(ctx, keys)
	s.failing.Store(err != nil)
	if err != nil {
		s.Failed()
	}
	for i, record := range records {
		s.remember(keys[i], record)
	}

	// Calls look for their keys in the current fetch, so its map is written under their lock.
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, record := range records {
		f.records[keys[i]] = record
	}
	f.ok = err == nil
	s.current = nil
	close(f.done)
}

// beginFetch closes the next fetch to further keys, and returns it.
func (c *cache) beginFetch() *fetch {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.current = c.next
	c.next = nil
	return c.current
}

// remember caches a key's record, or that it has none.
// The caller holds turn.
func (c *cache) remember(key Key, record *Record) {
	delete(c.changed, key)
	entry := cached{
		record:     record,
		generation: c.generation.Load(),
		expires:    c.Now().Add(lifetime).Unix(),
	}
	if record == nil {
		c.unknown.Set(key, entry)
		c.known.Invalidate(key)
		return
	}
	c.known.Set(key, entry)
	c.unknown.Invalidate(key)
}

// read returns the records to cache: the table's, and the cache's own for any that it has lost.
func (s *Store) read(ctx context.Context, keys []Key) ([]*Record, error) {
	// The cursor must be older than anything cached, or a change in between would be missed.
	if s.cursor == "" {
		if err := s.poll(ctx); err != nil {
			return nil, err
		}
	}
	records, err := s.readTable(ctx, keys)
	if err != nil {
		return nil, err
	}

	isShared := s.cursor != ""
	if isShared && !s.lost && s.anyGone(keys, records) {
		// The record was deleted, or else the table has been lost since the last poll. Only
		// a poll can tell. It may also pass changes that came after the read, so the read is repeated.
		if err = s.poll(ctx); err != nil {
			return nil, err
		}
		records, err = s.readTable(ctx, keys)
		if err != nil {
			return nil, err
		}
	}
	if s.lost {
		s.fillInLost(keys, records)
	}
	return records, nil
}

// anyGone reports whether a cached record is missing from those that were read.
func (c *cache) anyGone(keys []Key, records []*Record) bool {
	for i, key := range keys {
		entry, _ := c.known.GetEntryQuietly(key)
		if entry.Value.record != nil && records[i] == nil {
			return true
		}
	}
	return false
}

// fillInLost supplies the cached record for each that is missing and was not deleted.
func (c *cache) fillInLost(keys []Key, records []*Record) {
	for i, key := range keys {
		entry, _ := c.known.GetIfPresent(key)
		if records[i] == nil && !entry.superseded {
			records[i] = entry.record
		}
	}
}

func (s *Store) readTable(ctx context.Context, keys []Key) ([]*Record, error) {
	values, err := s.Read(ctx, keys...)
	if err != nil {
		return nil, err
	}
	records := make([]*Record, len(values))
	for i, value := range values {
		records[i] = s.decode(value)
	}
	return records, nil
}

// decode marks a record as damaged, rather than failing those beside it. The caller holds turn.
func (c *cache) decode(value []byte) *Record {
	record, err := c.alike.decode(value)
	if err != nil {
		c.Failed()
		return damaged
	}
	return record
}
