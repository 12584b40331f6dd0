package backend

import "context"

// A Table is a sorted map that lasts, for data other than buckets.
type Table interface {
	// Get returns the value of each key, or nil.
	Get(ctx context.Context, keys []string) ([][]byte, error)
	// List returns the first rows whose keys are at least from and below to. A row
	// that was deleted meanwhile may have no Value.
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

// Changes are the keys written to a table, or Unknown if they are too many to say.
type Changes struct {
	Keys    []string
	Unknown bool
	Cursor  string
	// Lost is set from when rows vanish, other than by a Write, until an operator ends the loss.
	Lost bool
}
