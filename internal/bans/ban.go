// Package bans has the types in which the rules, the decision and the admin API speak
// of bans. The server's banlist keeps the bans themselves.
package bans

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A Policy says when a limit bans a bucket, and for how long.
type Policy struct {
	After  int           // denials
	Within time.Duration // of one another
	For    time.Duration
	// Each further ban is Factor times longer, up to Max. A clean spell of Max forgets them.
	Factor float64
	Max    time.Duration
}

// An ID names a bucket in hexadecimal, with none of its caller's text.
type ID [32]byte

// IDOf returns the ID of the bucket with this key.
func IDOf(key []byte) (id ID) {
	sum := sha256.Sum256(key)
	hex.Encode(id[:], sum[:len(id)/2])
	return id
}

// A Ban is the latest of one bucket, and is kept for a while after it ends. It is never
// changed. Times are Unix microseconds, on the shared store's clock.
type Ban struct {
	Bucket string `json:"-"` // its ID
	// Revision rises with each change to the bucket's ban.
	Revision int64 `json:"-"`
	Subject

	Count int   `json:"count"` // of bans without a clean spell; 0 if it was lifted
	Since int64 `json:"since"`
	Until int64 `json:"until"`
	// RetryAt is after Until if the bucket will still be empty then, at its limit's Amount.
	RetryAt int64 `json:"retry_at"`
	Amount  int64 `json:"amount,omitempty"`
	// ForgetAt is when nothing is left of it, nor of the denials that led to it.
	ForgetAt int64 `json:"forget_at"`
}

// A Subject says whom a ban is on, in the rules' terms.
type Subject struct {
	Domain  string  `json:"domain"`
	Rule    string  `json:"rule"`
	Limit   string  `json:"limit"`
	Entries []Entry `json:"entries"`
}

// An Entry is one of a descriptor's.
type Entry struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Shortened returns the entry as a ban keeps it.
func (e Entry) Shortened() Entry {
	const mostBytes = 128
	return Entry{
		Key:   usertext.Excerpt(e.Key, mostBytes),
		Value: usertext.Excerpt(e.Value, mostBytes),
	}
}
