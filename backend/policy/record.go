// Package policy keeps who is on which plan, and caches it for the request path.
package policy

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// MaxIDLength is in bytes.
const MaxIDLength = 256

// A Kind is a kind of record. The values are stored.
type Kind byte

// The kinds of record.
const (
	Consumer Kind = 'c'
	Group    Kind = 'g'
)

func (k Kind) String() string {
	if k == Group {
		return "group"
	}
	return "consumer"
}

// A Key names a record.
type Key struct {
	Kind       Kind
	Domain, ID string
}

// Validate reports a key that no record may have.
func (k Key) Validate() error {
	switch {
	case k.Domain == "" || len(k.Domain) > 4*MaxIDLength || strings.ContainsRune(k.Domain, 0):
		return errors.New("the domain is not a valid name")
	case k.ID == "" || len(k.ID) > MaxIDLength || !utf8.ValidString(k.ID):
		return fmt.Errorf("an id must be 1 to %d bytes of UTF-8", MaxIDLength)
	case k.ID == "." || k.ID == "..":
		return errors.New("an id cannot be . or .., which a URL cannot hold")
	}
	return nil
}

func (k Key) encode() string { return string(rune(k.Kind)) + k.Domain + "\x00" + k.ID }

func decodeKey(text string) Key {
	domain, id, _ := strings.Cut(text[1:], "\x00")
	return Key{Kind(text[0]), domain, id}
}

// blame names the record that an error is about.
func (k Key) blame(err error) error {
	return fmt.Errorf("the %v %q of %q must be deleted or replaced: %w", k.Kind, k.ID, k.Domain, err)
}

// A Record is a consumer or, with no Group of its own, a group. It is stored as JSON.
type Record struct {
	Plan      string                   `json:"plan,omitempty"`
	Group     string                   `json:"group,omitempty"`
	Overrides map[string]config.Amount `json:"overrides,omitempty"`
	// Special are the overrides that are unlimited, expire or are for one entry. Releases skip
	// fields that they do not know, so any further condition needs a field of the record's own.
	Special override.List `json:"special_overrides,omitempty"`
}

// An Entry is a key and its record, which is nil if there is none.
type Entry struct {
	Key
	*Record
}
