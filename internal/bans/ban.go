// Package bans keeps the buckets that refuse every call for a while. Each replica
// holds them all, so a banned caller costs the store nothing, and stays banned while
// it is away.
package bans

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"time"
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

// next returns the ban that follows another, which may be nil.
func (p *Policy) next(last *Ban, now int64) *Ban {
	ban := &Ban{Revision: now, Count: 1, Since: now}
	if last != nil {
		if ban.Revision = max(now, last.Revision+1); now < last.Until+p.Max.Microseconds() {
			ban.Count = last.Count + 1
		}
	}
	length := min(float64(p.For.Microseconds())*math.Pow(p.Factor, float64(ban.Count-1)), float64(p.Max.Microseconds()))
	ban.Until = now + int64(length)
	ban.ForgetAt = ban.Until + max(p.Max, p.Within).Microseconds()
	return ban
}

// lifted returns what takes the place of a ban that is lifted.
func (b *Ban) lifted(now int64) *Ban {
	return &Ban{Bucket: b.Bucket, Revision: max(now, b.Revision+1), Since: now, ForgetAt: b.ForgetAt}
}

// encode writes the stored form: the revision, which the store compares, a colon and JSON.
func (b *Ban) encode() string {
	text, _ := json.Marshal(b) // it is only numbers and text
	return strconv.FormatInt(b.Revision, 10) + ":" + string(text)
}

// decode returns nil for what it cannot read.
func decode(bucket, row string) *Ban {
	revision, text, _ := strings.Cut(row, ":")
	ban := &Ban{Bucket: bucket}
	var err error
	if ban.Revision, err = strconv.ParseInt(revision, 10, 64); err != nil || json.Unmarshal([]byte(text), ban) != nil {
		return nil
	}
	return ban
}

// Shortened returns the entry as a ban keeps it.
func (e Entry) Shortened() Entry {
	const mostBytes = 128
	cut := func(text string) string {
		if len(text) > mostBytes {
			text = text[:mostBytes] + "…"
		}
		return strings.Clone(strings.ToValidUTF8(text, "\uFFFD"))
	}
	return Entry{cut(e.Key), cut(e.Value)}
}

// bounded returns a copy that is small whatever the caller sent.
func (s Subject) bounded() Subject {
	const mostEntries = 8
	entries := make([]Entry, min(len(s.Entries), mostEntries))
	for i := range entries {
		entries[i] = s.Entries[i].Shortened()
	}
	return Subject{s.Domain, s.Rule, s.Limit, entries}
}
