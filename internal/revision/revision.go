// Package revision makes the write of a policy record depend on what it replaces.
package revision

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
)

// The revisions of a record that does not exist, and of one that cannot be read.
const (
	None    = ""
	Damaged = "damaged"
)

var (
	// ErrChanged says that nothing was written, since a record is at another revision.
	ErrChanged = errors.New("the record has changed")
	// ErrDamaged says that a stored record cannot be read.
	ErrDamaged = errors.New("a stored record is damaged")
)

// Of returns a digest of a record. Nothing is stored for it, so it also follows the
// writes of releases that know nothing of revisions.
func Of[Record any](record *Record) string {
	if record == nil {
		return None
	}
	text, _ := json.Marshal(record) // it came from JSON
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:12])
}

// OfStored is Of for a record's stored value, which is nil if there is none.
func OfStored[Record any](value []byte) string {
	if value == nil {
		return None
	}
	var record Record
	if json.Unmarshal(value, &record) != nil {
		return Damaged
	}
	return Of(&record)
}

type contextKey struct{}

// Require returns a context in which policy.Store's Write replaces only records at these
// revisions, one for each entry. They are in the context because Store's methods are released.
func Require(ctx context.Context, revisions ...string) context.Context {
	return context.WithValue(ctx, contextKey{}, revisions)
}

// Required returns what Require was given.
func Required(ctx context.Context) []string {
	revisions, _ := ctx.Value(contextKey{}).([]string)
	return revisions
}
