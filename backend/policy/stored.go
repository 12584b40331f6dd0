package policy

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

var (
	// ErrChanged says that nothing was written, since a record is no longer as it was read.
	ErrChanged = errors.New("the record has changed")
	// ErrDamaged says that a stored record cannot be read.
	ErrDamaged = errors.New("a stored record is damaged")
)

// Stored is what the table held under a key when it was read, or nil if it held nothing.
// It can be compared even if it is damaged, so a damaged record can be replaced.
type Stored []byte

// Record decodes what was stored. It returns nil if that was nothing, and an error that
// wraps ErrDamaged if it cannot be read.
func (s Stored) Record() (*Record, error) {
	if s == nil {
		return nil, nil
	}
	record := new(Record)
	if err := json.Unmarshal(s, record); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return record, nil
}

// Read returns what the table holds under each key, in one trip and without the cache.
func (s *Store) Read(ctx context.Context, keys ...Key) ([]Stored, error) {
	encoded := make([]string, len(keys))
	for i, key := range keys {
		encoded[i] = key.encode()
	}
	values, err := s.table.Get(ctx, encoded)
	if err != nil {
		return nil, err
	}
	stored := make([]Stored, len(values))
	for i, value := range values {
		stored[i] = value
	}
	return stored, nil
}

// Replace is Write on a condition: each entry's key must still hold what Read returned
// for it, in old. Otherwise nothing is written, and the error is ErrChanged. No write by
// any replica comes between the comparison and this one.
func (s *Store) Replace(ctx context.Context, old []Stored, entries ...Entry) error {
	if len(old) != len(entries) {
		return fmt.Errorf("%d entries cannot replace %d records", len(entries), len(old))
	}
	values := make([][]byte, len(old))
	for i, stored := range old {
		values[i] = stored
	}
	return s.write(ctx, entries, func(rows []backend.Row) error {
		return s.replaceRows(ctx, rows, values)
	})
}

// A swapper is a table that other replicas write too, so that only it can compare and write in one step.
type swapper interface {
	// Swap writes rows if each key has its old value, which is nil for none.
	Swap(ctx context.Context, rows []backend.Row, old [][]byte) (swapped bool, err error)
}

func (s *Store) writeRows(ctx context.Context, rows []backend.Row) error {
	if _, isShared := s.table.(swapper); !isShared {
		// This keeps the write from coming between the two steps of replaceRows.
		s.writing.Lock()
		defer s.writing.Unlock()
	}
	return s.table.Write(ctx, rows)
}

func (s *Store) replaceRows(ctx context.Context, rows []backend.Row, old [][]byte) error {
	if shared, ok := s.table.(swapper); ok {
		swapped, err := shared.Swap(ctx, rows, old)
		if err == nil && !swapped {
			return ErrChanged
		}
		return err
	}

	// No other process writes this table, so a lock makes one step of the two.
	s.writing.Lock()
	defer s.writing.Unlock()
	current, err := s.table.Get(ctx, keysOf(rows))
	if err != nil {
		return err
	}
	if !slices.EqualFunc(current, old, bytes.Equal) {
		return ErrChanged
	}
	return s.table.Write(ctx, rows)
}

func keysOf(rows []backend.Row) []string {
	keys := make([]string, len(rows))
	for i, row := range rows {
		keys[i] = row.Key
	}
	return keys
}
