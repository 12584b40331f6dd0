package policy

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/revision"
)

// A swapper is a table that other replicas write too, so that only it can compare and write in one step.
type swapper interface {
	// Swap writes a row if its key has the old value, which is nil for none.
	Swap(ctx context.Context, row backend.Row, old []byte) (swapped bool, err error)
}

// writeRows honours a revision that ctx requires.
func (s *Store) writeRows(ctx context.Context, rows []backend.Row) error {
	shared, isShared := s.table.(swapper)
	if !isShared {
		s.writing.Lock()
		defer s.writing.Unlock()
	}
	required, conditional := revision.Required(ctx)
	if !conditional || len(rows) != 1 {
		return s.table.Write(ctx, rows)
	}
	values, err := s.table.Get(ctx, []string{rows[0].Key})
	if err != nil {
		return err
	}
	if current, err := decodeRecord(values[0]); err != nil {
		return err
	} else if revision.Of(current) != required {
		return revision.ErrChanged
	}
	if !isShared {
		return s.table.Write(ctx, rows)
	}
	swapped, err := shared.Swap(ctx, rows[0], values[0])
	if err == nil && !swapped {
		return revision.ErrChanged
	}
	return err
}
