package learning

import (
	"context"

	"github.com/tollgate-rls/tollgate/server/internal/state/sharedtable"
)

// Shared keeps what all replicas have learned, in named tables.
type Shared interface {
	// SyncTable makes a round's swaps, and returns a page of the rows that were announced.
	// When the table is full, the rows that lapse soonest make room.
	SyncTable(ctx context.Context, round sharedtable.Round[Swap]) (sharedtable.Reply, error)
}

// A Swap writes New to a row if that still holds Old, or if there is no row.
type Swap struct {
	Key string
	Old string // empty if the replica knows of no row
	New string
	// Lapses is when the row may be dropped, in Unix microseconds.
	Lapses int64
	// Announce makes the write a change that every replica reads. Otherwise a replica
	// learns of it only when it next writes the row itself.
	Announce bool
}
