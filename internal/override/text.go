package override

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

const unlimited = "unlimited"

// Terms is the override as Parse reads it: "50 for end_user=bob until 2027-01-31T00:00:00Z".
func (o *Override) Terms() string {
	text := unlimited
	if o.Amount != nil {
		text = o.Amount.String()
	}
	// An entry is quoted if it holds a separator, or anything that Quote has to escape.
	quoted := strconv.Quote(o.For)
	if strings.ContainsAny(quoted, ` ;,\`) {
		text += " for " + quoted
	} else if o.For != "" {
		text += " for " + o.For
	}
	if !o.Expires.IsZero() {
		text += " until " + o.Expires.UTC().Format(time.RFC3339Nano)
	}
	return text
}

// String is for people: "daily=500, fair=50 for end_user=bob".
func (l List) String() string {
	parts := make([]string, len(l))
	for i, o := range l {
		parts[i] = o.Limit + "=" + o.Terms()
	}
	return strings.Join(parts, ", ")
}

// Text is all the overrides of one limit as Parse reads them, or "" if it has none.
func (l List) Text(limit string) string {
	var parts []string
	for _, o := range l {
		if o.Limit == limit {
			parts = append(parts, o.Terms())
		}
	}
	return strings.Join(parts, "; ")
}

// termsSyntax matches the first override of a text, up to its semicolon.
var termsSyntax = regexp.MustCompile(`(?i)^\s*` +
	`([^\s;]+)` + // the amount
	`(?:\s+for\s+("(?:[^"\\]|\\.)*"|[^\s;"]+))?` + // the entry, quoted or bare
	`(?:\s+until\s+([^\s;]+))?` + // the expiry
	`\s*(?:;|$)`)

// Parse reads the overrides of one limit, such as a spreadsheet's cell holds:
//
//	500; unlimited until 2027-01-31; 50 for end_user=bob
func Parse(limit, text string) (list List, err error) {
	for strings.TrimSpace(text) != "" {
		match := termsSyntax.FindStringSubmatch(text)
		if match == nil {
			return nil, errors.New("write an amount or unlimited, then perhaps for KEY=VALUE, then perhaps until DATE")
		}
		o, err := parseTerms(limit, match[1], match[2], match[3])
		if err != nil {
			return nil, err
		}
		list = append(list, o)
		text = text[len(match[0]):]
	}
	return list, nil
}

// parseTerms reads the parts of one override. The entry and the expiry may be empty.
func parseTerms(limit, amount, entry, expiry string) (Override, error) {
	o := Override{
		Limit:     limit,
		For:       entry,
		Unlimited: strings.EqualFold(amount, unlimited),
	}
	// Whoever writes +500 means 500 more, and would be given 500 in all.
	if strings.HasPrefix(amount, "+") || strings.HasPrefix(amount, "-") {
		return Override{}, errors.New("the amount must not be negative or have a sign: " +
			"an override replaces the plan's amount and does not add to it, so write the new total")
	}
	if !o.Unlimited {
		parsed, err := config.ParseAmount(amount)
		if err != nil {
			return Override{}, fmt.Errorf("the amount %w", err)
		}
		o.Amount = &parsed
	}
	if strings.HasPrefix(entry, `"`) {
		// An empty entry would make the override one for every bucket.
		unquoted, err := strconv.Unquote(entry)
		if err != nil || unquoted == "" {
			return Override{}, fmt.Errorf("%.80s is not a quoted entry", entry)
		}
		o.For = unquoted
	}
	if expiry != "" {
		expires, err := ParseTime(expiry)
		if err != nil {
			return Override{}, err
		}
		o.Expires = expires
	}
	return o, nil
}

// ParseTime reads a time in RFC 3339, or a date, which stands for its start in UTC.
func ParseTime(text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		// The zero time would mean no expiry.
		if t, err := time.Parse(layout, text); err == nil && !t.IsZero() {
			return t.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("%.40q is not a date such as 2027-01-31 or a time such as 2027-01-31T09:00:00Z", text)
}
