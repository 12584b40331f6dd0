package policy

import (
	"context"
	"encoding/json"
	"sync"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Store reads and writes records in a table, and has a cache of them.
type Store struct {
	table backend.Table
	// writing orders the writes to a table that only this process has.
	writing sync.Mutex
	cache
}

// Get reads a record from the table, or returns nil.
func (s *Store) Get(ctx context.Context, key Key) (*Record, error) {
	values, err := s.table.Get(ctx, []string{key.encode()})
	if err != nil {
		return nil, err
	}
	return Stored(values[0]).Record()
}

// List returns a page of the records of like's kind and domain whose ids start
// with its id, or of every domain if it has none. It starts behind after, if that
// has an id, and returns the after of the next page, if there is one.
func (s *Store) List(ctx context.Context, like, after Key, limit int) (page []Entry, next Key, err error) {
	prefix := like.encode()
	if like.Domain == "" {
		prefix = prefix[:1]
	}
	from := prefix
	if after.ID != "" {
		from = max(from, after.encode()+"\x00")
	}
	// No UTF-8 holds 0xFF.
	rows, err := s.table.List(ctx, from, prefix+"\xff", limit+1)
	if err != nil {
		return nil, next, err
	}
	if len(rows) > limit {
		rows, next = rows[:limit], decodeKey(rows[limit-1].Key)
	}
	for _, row := range rows {
		record, err := Stored(row.Value).Record()
		if err != nil {
			return nil, next, decodeKey(row.Key).blame(err)
		}
		if record != nil {
			page = append(page, Entry{decodeKey(row.Key), record})
		}
	}
	return page, next, nil
}

// Write stores entries, deleting those without a record. This replica's next
// call sees them.
func (s *Store) Write(ctx context.Context, entries ...Entry) error {
	return s.write(ctx, entries, func(rows []backend.Row) error {
		return s.writeRows(ctx, rows)
	})
}

// write encodes entries, has store put them in the table, and keeps the cache true.
func (s *Store) write(ctx context.Context, entries []Entry, store func([]backend.Row) error) error {
	rows := make([]backend.Row, len(entries))
	for i, entry := range entries {
		rows[i].Key = entry.encode()
		if entry.Record == nil {
			continue
		}
		value, err := json.Marshal(entry.Record)
		if err != nil {
			return err
		}
		rows[i].Value = value
	}
	// A loss shows as fewer writes than were last seen. So this write must neither make
	// up their count, nor be lost before it is seen.
	s.turn.Lock()
	_ = s.poll(ctx)
	s.turn.Unlock()
	// Even a write that failed may have landed.
	err := store(rows)
	s.turn.Lock()
	defer s.turn.Unlock()
	if err == nil {
		_ = s.poll(ctx)
	}
	s.invalidate(backend.Changes{Keys: keysOf(rows)})
	return err
}
