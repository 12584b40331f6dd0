// Package banlist keeps the buckets that refuse every call for a while. Each replica
// holds them all, so a banned caller costs the store nothing, and stays banned while
// it is away.
package banlist

import (
	"encoding/json"
	"math"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// next returns the ban that follows another, which may be nil.
func next(p *bans.Policy, last *bans.Ban, now int64) *bans.Ban {
	ban := &bans.Ban{Revision: now, Count: 1, Since: now}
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

// afterLift returns what takes the place of a ban that is lifted.
func afterLift(b *bans.Ban, now int64) *bans.Ban {
	return &bans.Ban{Bucket: b.Bucket, Revision: max(now, b.Revision+1), Since: now, ForgetAt: b.ForgetAt}
}

// encode writes the stored form: the revision, which the store compares, a colon and JSON.
func encode(b *bans.Ban) string {
	text, _ := json.Marshal(b) // it is only numbers and text
	return strconv.FormatInt(b.Revision, 10) + ":" + string(text)
}

// decode returns nil for what it cannot read.
func decode(bucket, row string) *bans.Ban {
	revision, text, _ := strings.Cut(row, ":")
	ban := &bans.Ban{Bucket: bucket}
	var err error
	if ban.Revision, err = strconv.ParseInt(revision, 10, 64); err != nil || json.Unmarshal([]byte(text), ban) != nil {
		return nil
	}
	return ban
}

// bounded returns a copy that is small whatever the caller sent.
func bounded(s bans.Subject) bans.Subject {
	const mostEntries = 8
	entries := make([]bans.Entry, min(len(s.Entries), mostEntries))
	for i := range entries {
		entries[i] = s.Entries[i].Shortened()
	}
	return bans.Subject{Domain: s.Domain, Rule: s.Rule, Limit: s.Limit, Entries: entries}
}
