// Package banlist keeps the buckets that refuse every call for a while.
//
// Each replica holds all the bans, so a banned caller costs the store nothing, and stays
// banned while the store is away. A ban is in force at once on the replica that makes it,
// and reaches the others at their next sync. If two replicas ban a bucket together, the
// first to reach the store wins, and the other takes over that ban. If the store loses its
// bans, the replicas write them again.
//
// A ban is remembered for a while after it ends, so that the next can be longer.
package banlist

import (
	"encoding/json"
	"math"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// nextBan returns the count and the times of the ban that follows last, which may be nil.
func nextBan(policy *bans.Policy, last *bans.Ban, now int64) *bans.Ban {
	ban := &bans.Ban{Revision: now, Count: 1, Since: now}
	if last != nil {
		ban.Revision = nextRevision(last, now)
		hadCleanSpell := now >= last.Until+policy.Max.Microseconds()
		if !hadCleanSpell {
			ban.Count = last.Count + 1
		}
	}
	// The length is capped while it is still a float, since the power can overflow an int64.
	length := float64(policy.For.Microseconds()) * math.Pow(policy.Factor, float64(ban.Count-1))
	length = min(length, float64(policy.Max.Microseconds()))
	ban.Until = now + int64(length)
	ban.ForgetAt = ban.Until + max(policy.Max, policy.Within).Microseconds()
	return ban
}

// nextRevision is the time, so that a revision is not used again after its ban is forgotten.
// It rises even if the clock does not.
func nextRevision(last *bans.Ban, now int64) int64 { return max(now, last.Revision+1) }

// afterLift returns what replaces a ban that is lifted: one that is over, with a count of 0.
// The row is not deleted, since other replicas learn only of rows that are there. It keeps the
// subject, so that the bucket can still be found and reset.
func afterLift(ban *bans.Ban, now int64) *bans.Ban {
	return &bans.Ban{
		Bucket:   ban.Bucket,
		Revision: nextRevision(ban, now),
		Subject:  ban.Subject,
		Cause:    ban.Cause,
		Since:    now,
		ForgetAt: ban.ForgetAt,
	}
}

// encode writes the stored form: the revision, which the store compares, a colon and JSON.
func encode(ban *bans.Ban) string {
	text, _ := json.Marshal(ban) // it is only numbers and text
	return strconv.FormatInt(ban.Revision, 10) + ":" + string(text)
}

// decode returns nil for what it cannot read.
func decode(bucket, row string) *bans.Ban {
	digits, text, _ := strings.Cut(row, ":")
	revision, err := strconv.ParseInt(digits, 10, 64)
	if err != nil {
		return nil
	}
	ban := &bans.Ban{Bucket: bucket, Revision: revision}
	if err := json.Unmarshal([]byte(text), ban); err != nil {
		return nil
	}
	return ban
}

// shortened returns a copy that is small whatever the caller sent.
func shortened(subject bans.Subject) bans.Subject {
	const mostEntries = 8
	entries := make([]bans.Entry, min(len(subject.Entries), mostEntries))
	for i := range entries {
		entries[i] = subject.Entries[i].Shortened()
	}
	subject.Entries = entries
	return subject
}
