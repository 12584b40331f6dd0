package policy

import (
	"context"
	"encoding/json"
	"sync"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Store reads and writes records in a table, and has a cache of them. It is safe for
// concurrent use.
//
// Get, List and Read go to the table, and fail if it does. Find and TryFind are for
// calls: they go to the cache, and say which records they could not read.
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

// List returns a page of up to limit records, in the order of their keys.
//
// They are those of like's kind and domain whose ids start with like's id. If like has no
// domain, they are all those of its kind. If after has an id, the page starts behind that
// key. If there are further records, next is what to pass as after to get them.
func (s *Store) List(ctx context.Context, like, after Key, limit int) (page []Entry, next Key, err error) {
	prefix := like.encode()
	if like.Domain == "" {
		prefix = prefix[:1] // only the kind
	}
	from := prefix
	if after.ID != "" {
		// Adding a zero byte gives the very next key.
		from = max(from, after.encode()+"\x00")
	}
	// No UTF-8 holds 0xFF, so every key with the prefix is below this end. The extra row
	// shows whether there is another page.
	rows, err := s.table.List(ctx, from, prefix+"\xff", limit+1)
	if err != nil {
		return nil, next, err
	}
	if len(rows) > limit {
		rows = rows[:limit]
		next = decodeKey(rows[limit-1].Key)
	}
	for _, row := range rows {
		record, err := Stored(row.Value).Record()
		if err != nil {
			return nil, next, decodeKey(row.Key).blame(err)
		}
		// A row has no value if it was deleted while the page was read.
		if record != nil {
			page = append(page, Entry{Key: decodeKey(row.Key), Record: record})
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

// write encodes entries, has put write them to the table, and keeps the cache true.
func (s *Store) write(ctx context.Context, entries []Entry, put func([]backend.Row) error) error {
	rows, err := encodeRows(entries)
	if err != nil {
		return err
	}

	// The loss of a shared table shows as a count of writes that is lower than at the last
	// poll. This write could make up that count and hide a loss, so there is a poll before it.
	s.turn.Lock()
	_ = s.poll(ctx)
	s.turn.Unlock()

	err = put(rows)

	s.turn.Lock()
	defer s.turn.Unlock()
	if err == nil {
		// This poll counts the write, so that its loss shows even if that comes straight away.
		_ = s.poll(ctx)
	}
	// Even a write that failed may have landed.
	s.invalidate(backend.Changes{Keys: keysOf(rows)})
	return err
}

// encodeRows gives an entry with no record a row with no value, which deletes it.
func encodeRows(entries []Entry) ([]backend.Row, error) {
	rows := make([]backend.Row, len(entries))
	for i, entry := range entries {
		rows[i].Key = entry.encode()
		if entry.Record == nil {
			continue
		}
		value, err := json.Marshal(entry.Record)
		if err != nil {
			return nil, err
		}
		rows[i].Value = value
	}
	return rows, nil
}
