package policy

import (
	"context"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/revision"
)

// A swapper is a table that other replicas write too, so that only it can compare and write in one step.
type swapper interface {
	// Swap writes rows if each key has its old value, which is nil for none.
	Swap(ctx context.Context, rows []backend.Row, old [][]byte) (swapped bool, err error)
}

// writeRows honours the revisions that ctx requires.
func (s *Store) writeRows(ctx context.Context, keys []string, rows []backend.Row) error {
	shared, isShared := s.table.(swapper)
	if !isShared {
		s.writing.Lock()
		defer s.writing.Unlock()
	}
	required := revision.Required(ctx)
	if len(required) == 0 {
		return s.table.Write(ctx, rows)
	}
	values, err := s.table.Get(ctx, keys)
	if err != nil {
		return err
	}
	if !slices.EqualFunc(values, required, func(value []byte, want string) bool { return revision.OfStored[Record](value) == want }) {
		return revision.ErrChanged
	}
	if !isShared {
		return s.table.Write(ctx, rows)
	}
	swapped, err := shared.Swap(ctx, rows, values)
	if err == nil && !swapped {
		return revision.ErrChanged
	}
	return err
}
