// Package policy keeps who is on which plan, and caches it for the request path.
//
// Records live in a backend.Table: a Volatile one, a File, or one in Redis that replicas
// share. A Store reads and writes that table for operators, and answers calls from a cache.
//
// A write applies to the next call on the replica that made it. Other replicas look for
// changes five times a second, so they may serve the old record for a moment. If the table is
// slow or away, a call gets the last known record, or is told that it could not be read.
//
// The cache loads the records in the background, up to its bound. While it holds them all,
// an id that it lacks has none. Past the bound, a record that it lacks is fetched on demand.
package policy

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// MaxIDLength is the most bytes in the id of a consumer or group.
const MaxIDLength = 256

// MaxCycleDay is the highest CycleDay of a record.
const MaxCycleDay = 31

const maxDomainLength = 4 * MaxIDLength

// domainEnd comes between the domain and the id in a stored key, so no domain may hold it.
const domainEnd = "\x00"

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
	case k.Domain == "" || len(k.Domain) > maxDomainLength || strings.Contains(k.Domain, domainEnd):
		return errors.New("the domain is not a valid name")
	case k.ID == "" || len(k.ID) > MaxIDLength || !utf8.ValidString(k.ID):
		return fmt.Errorf("an id must be 1 to %d bytes of UTF-8", MaxIDLength)
	case k.ID == "." || k.ID == "..":
		return errors.New("an id cannot be . or .., which a URL cannot hold")
	}
	return nil
}

// encode returns the key as the table has it. Keys sort by kind, then domain, then id, so
// the records that List is asked for are always next to one another.
func (k Key) encode() string { return string(rune(k.Kind)) + k.Domain + domainEnd + k.ID }

func decodeKey(text string) Key {
	domain, id, _ := strings.Cut(text[1:], domainEnd)
	return Key{Kind: Kind(text[0]), Domain: domain, ID: id}
}

// blame names the record that an error is about.
func (k Key) blame(err error) error {
	return fmt.Errorf("the %v %q of %q must be deleted or replaced: %w", k.Kind, k.ID, k.Domain, err)
}

// A Record is a consumer or, with no Group of its own, a group. It is stored as JSON.
type Record struct {
	// Plan names a plan in the rules. If it is empty, the default applies.
	Plan string `json:"plan,omitempty"`
	// Group is the id of the group whose plan the consumer also draws on.
	Group string `json:"group,omitempty"`
	// CycleDay is the day of the month, up to MaxCycleDay, on which its calendar months begin.
	// If it is 0, a consumer follows its group, and otherwise they begin on the first.
	CycleDay int `json:"cycle_day,omitempty"`
	// Overrides replace the amounts of the plan's limits, by limit name.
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
