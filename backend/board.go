package backend

import "context"

// A Board is where replicas pin up notes for one another, one each for a key.
type Board interface {
	// Exchange replaces this replica's note under each key, and then fills in all
	// of the key's notes. It returns the board's time in Unix microseconds.
	Exchange(ctx context.Context, posts []Post) (now int64, err error)
}

// A Post is one key of an Exchange.
type Post struct {
	Key string
	// Note starts with the board's time at which it lapses, as a little-endian
	// double. If it is empty, the key is only read.
	Note string
	// KeepUntil, if set, is a time before which the key must not be dropped. A
	// key is always kept for the life of a replica's first note.
	KeepUntil int64
	// Notes may include lapsed ones, and this replica's own. It stays nil if this
	// key's part of the board failed.
	Notes []string
}
