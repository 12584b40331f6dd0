// Package bans has the types in which the rules, the decision and the admin API speak
// of bans. A ban makes a bucket refuse every call for a while, after it has been denied
// too often. The server's banlist keeps the bans themselves.
//
// Policy is released, since config.Response holds one, and a Ban's JSON is a stored format.
package bans

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A Policy says when a limit bans a bucket, and for how long.
type Policy struct {
	// After is the number of denials that earns a ban.
	After int
	// Within is the span of time that must hold those denials.
	Within time.Duration
	// For is the length of the first ban.
	For time.Duration
	// Factor is how many times longer each further ban is than the one before.
	Factor float64
	// Max is the length of the longest ban. A bucket that goes this long without one
	// starts again from the first.
	Max time.Duration
}

// An ID names a bucket in hexadecimal. It is a hash of the bucket's key, so it has a fixed
// size and shows none of the caller's text.
type ID [32]byte

// IDOf returns the ID of the bucket with this key.
func IDOf(key []byte) (id ID) {
	// Each byte takes two digits, so half of the hash fills the ID.
	sum := sha256.Sum256(key)
	hex.Encode(id[:], sum[:len(id)/2])
	return id
}

// A Ban is the latest ban of one bucket. It is kept for a while after it ends, so that the
// next can be longer. It is never changed: lifting it or banning again makes a new one.
// Times are Unix microseconds, on the shared store's clock.
type Ban struct {
	// Bucket is the bucket's ID.
	Bucket string `json:"-"`
	// Revision rises with each change to the bucket's ban.
	Revision int64 `json:"-"`
	Subject

	// Count is 1 for a first ban, and one more for each that follows within the policy's
	// Max. It is 0 if the ban was lifted.
	Count int `json:"count"`
	// Since is when the ban began, or was lifted.
	Since int64 `json:"since"`
	// Until is when it ends.
	Until int64 `json:"until"`
	// RetryAt is when a call can next pass. That is after Until if the bucket will still
	// be empty when the ban ends.
	RetryAt int64 `json:"retry_at"`
	// Amount is that of the limit for which RetryAt was worked out.
	Amount int64 `json:"amount,omitempty"`
	Cause
	// ForgetAt is when the ban can be dropped, since neither it nor the denials that led
	// to it can bear on another.
	ForgetAt int64 `json:"forget_at"`
}

// A Cause is what a ban keeps of the call that earned it, to tell whether another would find room.
// The bans of earlier releases have none.
type Cause struct {
	// Asked is what the call asked of the bucket, in the limit's own unit.
	Asked float64 `json:"asked,omitempty"`
	// Plan is that of the call's consumer.
	Plan string `json:"plan,omitempty"`
}

// A Subject says whom a ban is on, in the rules' terms.
type Subject struct {
	Domain  string  `json:"domain"`
	Rule    string  `json:"rule"`
	Limit   string  `json:"limit"`
	Entries []Entry `json:"entries"`
	// Group is set if the bucket is a group's, so that the ban is on all its members.
	Group string `json:"group,omitempty"`
}

// An Entry is one key and value of the descriptor that was banned.
type Entry struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Shortened returns the entry as a ban keeps it. Every replica holds every ban, so its
// size must not be up to the caller.
func (e Entry) Shortened() Entry {
	const mostBytes = 128
	return Entry{
		Key:   usertext.Excerpt(e.Key, mostBytes),
		Value: usertext.Excerpt(e.Value, mostBytes),
	}
}
