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
	if quoted := strconv.Quote(o.For); strings.ContainsAny(quoted, ` ;,\`) {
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

var termsSyntax = regexp.MustCompile(`(?i)^\s*([^\s;]+)(?:\s+for\s+("(?:[^"\\]|\\.)*"|[^\s;"]+))?(?:\s+until\s+([^\s;]+))?\s*(?:;|$)`)

// Parse reads the overrides of one limit, such as a spreadsheet's cell holds:
//
//	500; unlimited until 2027-01-31; 50 for end_user=bob
func Parse(limit, text string) (list List, err error) {
	for strings.TrimSpace(text) != "" {
		terms := termsSyntax.FindStringSubmatch(text)
		if terms == nil {
			return nil, errors.New("write an amount or unlimited, then perhaps for KEY=VALUE, then perhaps until DATE")
		}
		o := Override{Limit: limit, For: terms[2], Unlimited: strings.EqualFold(terms[1], unlimited)}
		if !o.Unlimited {
			amount, err := config.ParseAmount(terms[1])
			if err != nil {
				return nil, fmt.Errorf("the amount %w", err)
			}
			o.Amount = &amount
		}
		if strings.HasPrefix(o.For, `"`) {
			if o.For, err = strconv.Unquote(o.For); err != nil || o.For == "" {
				return nil, fmt.Errorf("%.80s is not a quoted entry", terms[2])
			}
		}
		if terms[3] != "" {
			if o.Expires, err = ParseTime(terms[3]); err != nil {
				return nil, err
			}
		}
		list, text = append(list, o), text[len(terms[0]):]
	}
	return list, nil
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
