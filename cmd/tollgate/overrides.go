package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// overrideFlags are the flags of set that change a record's overrides.
type overrideFlags struct {
	// changes has each --override, as LIMIT=TERMS.
	changes []string
	// expires is --expires, and applies to all the changes.
	expires string
	// entry is --for, and applies to all the changes.
	entry string
}

func (f *overrideFlags) add(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.changes, "override", nil,
		"`LIMIT=AMOUNT` or LIMIT=unlimited in place of the plan's (not on top of it), or LIMIT= to remove that")
	flags.StringVar(&f.expires, "expires", "",
		"`when` the overrides given end: 12h, 7d, 2027-01-31 (as it starts, in UTC) or an RFC 3339 time")
	flags.StringVar(&f.entry, "for", "",
		"keep the overrides given to the bucket of one `key=value`, such as end_user=bob")
}

// apply returns a record's overrides as the flags leave them. The changes are made in order,
// so a later one wins over an earlier.
func (f *overrideFlags) apply(stored override.List, now time.Time) (override.List, error) {
	if len(f.changes) == 0 && (f.expires != "" || f.entry != "") {
		return nil, errors.New("--expires and --for need an --override to apply to")
	}
	expires, err := parseExpiry(f.expires, now)
	if err != nil {
		return nil, err
	}

	kept := stored
	var added override.List
	for _, change := range f.changes {
		limit, given, err := parseChange(change)
		if err != nil {
			return nil, err
		}
		// LIMIT= removes both the lasting and the temporary override, but only those for the
		// entry of --for, or without that flag those for no entry.
		if len(given) == 0 {
			isRemoved := func(o override.Override) bool { return o.Limit == limit && o.For == f.entry }
			kept = kept.Without(isRemoved)
			added = added.Without(isRemoved)
		}
		for _, o := range given {
			if f.entry != "" {
				o.For = f.entry
			}
			if f.expires != "" {
				o.Expires = expires
			}
			added = append(added.Without(o.Replaces), o)
		}
	}
	if err := added.Validate(); err != nil {
		return nil, err
	}

	for _, o := range added {
		kept = kept.Without(func(old override.Override) bool { return supersedes(o, old) })
	}
	return append(kept, added...), nil
}

// parseChange reads one --override. It returns no overrides for LIMIT=.
func parseChange(change string) (limit string, given override.List, err error) {
	limit, terms, ok := strings.Cut(change, "=")
	if !ok {
		return "", nil, fmt.Errorf("--override %s: write LIMIT=AMOUNT", change)
	}
	given, err = override.Parse(limit, terms)
	if err != nil {
		return "", nil, fmt.Errorf("--override %s: %w", change, err)
	}
	return limit, given, nil
}

// supersedes reports whether an override that is added ends one that was stored.
func supersedes(added, old override.Override) bool {
	if added.Replaces(old) {
		return true
	}
	// A record could hold both, but the temporary one would win. A lasting amount is meant to
	// apply at once, so it ends that one too.
	isLasting := added.Expires.IsZero()
	return isLasting && added.Limit == old.Limit && added.For == old.For
}

// parseExpiry reads a time, or a duration from now. It returns the zero time for no text.
func parseExpiry(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	// The expiry is stored and shown in full, and nobody wants to read its nanoseconds.
	now = now.Round(time.Second)

	if duration, err := usertext.ParseDuration(text); err == nil {
		return now.Add(duration), nil
	}
	at, err := override.ParseTime(text)
	if err != nil {
		return at, fmt.Errorf("--expires: %w, or a duration such as 12h or 7d", err)
	}
	return at, nil
}
