package backend

import "context"

// A Board is shared storage in which replicas leave notes for one another. Under each
// key it holds at most one note from each replica. Of a note it reads only the time at
// which it lapses. It may lose any key at any moment, which its users must repair.
type Board interface {
	// Exchange replaces this replica's note under each post's key, and only then fills
	// in all of that key's notes. So of two replicas that post under one key, at least
	// one sees the other's note. It returns the board's time in Unix microseconds.
	Exchange(ctx context.Context, posts []Post) (now int64, err error)
}

// A Post is one key's part of an Exchange: what is written, and what is read back.
type Post struct {
	// Key names what the notes are about, such as a bucket.
	Key string
	// Note is this replica's new note. It starts with the board's time at which it
	// lapses, as a little-endian double. If it is empty, the key is only read.
	Note string
	// KeepUntil, if set, is a time before which the key must not be dropped. A
	// key is always kept for the life of a replica's first note.
	KeepUntil int64
	// Notes is filled in by Exchange. It may include lapsed notes, and this replica's
	// own. It is empty for a key that has none, and stays nil if the part of the board
	// that holds this key failed.
	Notes []string
}
