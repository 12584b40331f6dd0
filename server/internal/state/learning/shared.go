package learning

import "context"

// Shared keeps the facts of all replicas, in named tables.
type Shared interface {
	// SyncFacts makes a round's swaps, and fills in the rest of it.
	SyncFacts(ctx context.Context, round *Round) error
}

// A Round is one exchange with one table.
type Round struct {
	Table string
	// MaxRows bounds the table. Past it, the rows that lapse soonest go.
	MaxRows int
	Swaps   []Swap

	// Cursor is where the last round's announcements ended, or 0. It is moved past
	// those in Announced, and More is set if others are waiting.
	Cursor    int64
	Announced map[string]string
	More      bool
}

// A Swap writes a row if it still holds Old, which is empty for no row.
type Swap struct {
	Key, Old, New string
	Lapses        int64 // Unix microseconds
	Announce      bool  // to every replica, not only those that write the row
	// Now is filled in with what the row holds afterwards.
	Now string
}
