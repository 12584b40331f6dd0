// Package revision makes the write of a policy record depend on what it replaces.
package revision

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
)

// None is the revision of a record that does not exist.
const None = ""

var (
	// ErrChanged says that nothing was written, since the record is at another revision.
	ErrChanged = errors.New("the record has changed")
	// ErrDamaged says that a stored record cannot be read, and so has no revision.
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

type contextKey struct{}

// Require returns a context in which policy.Store's Write, given one entry, replaces only
// a record at this revision. It is in the context because Store's methods are released.
func Require(ctx context.Context, revision string) context.Context {
	return context.WithValue(ctx, contextKey{}, revision)
}

// Required returns what Require was given.
func Required(ctx context.Context) (revision string, ok bool) {
	revision, ok = ctx.Value(contextKey{}).(string)
	return revision, ok
}
