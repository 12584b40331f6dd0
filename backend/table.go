package backend

import "context"

// A Table is a sorted map that lasts, for data other than buckets, such as plans and
// consumers. Unlike a bucket, a row never expires.
type Table interface {
	// Get returns the value of each key in order, with nil for one that has no row.
	Get(ctx context.Context, keys []string) ([][]byte, error)
	// List returns, in order, up to limit rows whose keys are at least from and below
	// to. A row that was deleted meanwhile may have no Value.
	List(ctx context.Context, from, to string, limit int) ([]Row, error)
	// Write stores rows in order, and deletes those whose Value is nil.
	Write(ctx context.Context, rows []Row) error
}

// A Row is one entry of a Table.
type Row struct {
	Key   string
	Value []byte
}

// A SharedTable is a Table that other replicas write too.
type SharedTable interface {
	Table
	// Changes says what has been written since the Cursor of an earlier answer.
	Changes(ctx context.Context, cursor string) (Changes, error)
}

// Changes tell a replica which of the rows that it has read are out of date.
type Changes struct {
	// Keys are those of the rows that were written or deleted.
	Keys []string
	// Unknown is set if the table cannot say which they are, as when they are too many.
	// Any row may then have changed.
	Unknown bool
	// Cursor is what to ask with the next time.
	Cursor string
	// Lost is set from when rows vanish, other than by a Write, until an operator ends the loss.
	Lost bool
}
