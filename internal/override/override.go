// Package override is the amounts that a consumer or a group has in place of its plan's.
//
// A record keeps them in two fields. A plain override, which is only an amount, is in a
// map that every release reads. The rest are special: they are unlimited, expire, or are
// for one entry. Those are in a List that the first release skips, so a replica of that
// release enforces the plan instead. Join and Split convert between those two and one List.
//
// Override and List are released, since the records of package policy hold them.
package override

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tollgate-rls/tollgate/config"
)

// MaxSpecial bounds a record's special overrides, since a call looks through them all.
const MaxSpecial = 256

// BucketSuffix ends the key of the bucket that an override to unlimited leaves for a limit
// on a meter. That bucket is there only to count what is used.
const BucketSuffix = "~unlimited"

// An Override gives one limit an Amount, or makes it Unlimited. Its JSON is stored.
type Override struct {
	// Limit is the name of a limit in the plans.
	Limit string `json:"limit"`
	// Amount is nil if, and only if, the override is Unlimited.
	Amount    *config.Amount `json:"amount,omitempty"`
	Unlimited bool           `json:"unlimited,omitempty"`
	// For is key=value. It narrows the override to one bucket of a limit that counts per that key.
	For string `json:"for,omitempty"`
	// Expires is the first instant at which it does not apply. It is zero for never.
	Expires time.Time `json:"expires,omitzero"`
}

// IsPlain reports whether the override is only an amount.
func (o *Override) IsPlain() bool { return o.Amount != nil && o.For == "" && o.Expires.IsZero() }

// HasExpired reports whether the override has stopped applying.
func (o *Override) HasExpired(now time.Time) bool {
	return !o.Expires.IsZero() && !now.Before(o.Expires)
}

// Entry returns the two halves of For.
func (o *Override) Entry() (key, value string) {
	key, value, _ = strings.Cut(o.For, "=")
	return key, value
}

// Replaces reports whether a record can hold only one of the two. An override that
// expires can stand beside one that lasts, which applies again afterwards.
func (o *Override) Replaces(other Override) bool {
	return o.Limit == other.Limit && o.For == other.For && o.Expires.IsZero() == other.Expires.IsZero()
}

// rank is higher for the override that wins. One for an entry beats any that is not, and
// between two that are alike in that, one that expires beats one that lasts.
func (o *Override) rank() (rank int) {
	if o.For != "" {
		rank += 2
	}
	if !o.Expires.IsZero() {
		rank++
	}
	return rank
}

func (o *Override) validate() error {
	// JSON cannot hold a later time.
	const lastYear = 9999
	key, value := o.Entry()
	switch {
	case o.Unlimited == (o.Amount != nil):
		return errors.New("needs either an amount or unlimited")
	case o.For != "" && (key == "" || value == "" || !utf8.ValidString(o.For)):
		return fmt.Errorf("is for %.80q, which must be an entry such as end_user=bob", o.For)
	case o.Expires.UTC().Year() > lastYear:
		return errors.New("expires after the year 9999")
	}
	return nil
}

// A List is overrides of one record. No method changes it, so calls can share one.
type List []Override

// Join returns all of a record's overrides in a new list, sorted by limit, entry and expiry.
func Join(plain map[string]config.Amount, special List) List {
	all := slices.Clone(special)
	for name, amount := range plain {
		all = append(all, Override{Limit: name, Amount: &amount})
	}
	slices.SortStableFunc(all, func(a, b Override) int {
		return cmp.Or(
			strings.Compare(a.Limit, b.Limit),
			strings.Compare(a.For, b.For),
			a.Expires.Compare(b.Expires),
		)
	})
	return all
}

// sorted returns a copy in the order of Join.
func (l List) sorted() List { return Join(nil, l) }

// Split returns the overrides as a record keeps them. Lists that differ only in their
// order or their time zones give equal results.
func (l List) Split() (plain map[string]config.Amount, special List) {
	for _, o := range l.sorted() {
		o.Expires = o.Expires.UTC()
		if !o.IsPlain() {
			special = append(special, o)
			continue
		}
		if plain == nil {
			plain = map[string]config.Amount{}
		}
		plain[o.Limit] = *o.Amount
	}
	return plain, special
}

// Validate reports what is wrong with a record's overrides, whatever the rules are.
func (l List) Validate() error {
	// Sorting puts overrides for the same calls side by side.
	l = l.sorted()
	special := 0
	for i, o := range l {
		if err := o.validate(); err != nil {
			return fmt.Errorf("the override of %.80q %w", o.Limit, err)
		}
		if !o.IsPlain() {
			special++
		}
		if special > MaxSpecial {
			return fmt.Errorf("a record can have %d overrides that are unlimited, expire or are for one entry", MaxSpecial)
		}
		if i > 0 && o.Replaces(l[i-1]) {
			return fmt.Errorf("%.80q has two overrides for the same calls", o.Limit)
		}
	}
	return nil
}

// Without returns a copy that lacks the overrides that drop chooses.
func (l List) Without(drop func(Override) bool) List { return slices.DeleteFunc(slices.Clone(l), drop) }

// Unexpired returns a copy with only the overrides that still apply.
func (l List) Unexpired(now time.Time) List {
	return l.Without(func(o Override) bool { return o.HasExpired(now) })
}

// Choose returns the override that applies to a call under a limit, or nil. If several
// apply, one for an entry wins, and then one that expires.
//
// counts reports whether the call's bucket of that limit is the one for an entry.
func (l List) Choose(limit string, now time.Time, counts func(key, value string) bool) (chosen *Override) {
	for i := range l {
		o := &l[i]
		if o.Limit != limit || o.HasExpired(now) {
			continue
		}
		if chosen != nil && o.rank() <= chosen.rank() {
			continue
		}
		if o.For == "" || counts(o.Entry()) {
			chosen = o
		}
	}
	return chosen
}
