package admin

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// Each try that fails means that another writer got through.
const maxWriteTries = 50

// untilUndisturbed repeats a read and its write until no other write comes between them.
func untilUndisturbed(kind policy.Kind, readAndWrite func() error) error {
	for range maxWriteTries {
		if err := readAndWrite(); !errors.Is(err, policy.ErrChanged) {
			return err
		}
	}
	return refuse(http.StatusTooManyRequests, "nothing was changed, since others keep changing the same %v", kind)
}

// change replaces the request's record with what edit makes of it, or deletes it if that
// is nil. No other write comes between the read and this one, on any replica.
func (c collection) change(r *http.Request, edit func(old *policy.Record) (*policy.Record, error)) error {
	entry := policy.Entry{Key: c.key(r)}
	return untilUndisturbed(c.kind, func() error {
		stored, err := c.Policy.Read(r.Context(), entry.Key)
		if err != nil {
			return err
		}
		// A damaged record is taken as none, since replacing it is the only repair.
		old, _ := stored[0].Record()
		if err := c.checkPreconditions(r, old); err != nil {
			return err
		}
		if entry.Record, err = edit(old); err != nil {
			return err
		}
		return c.Policy.Replace(r.Context(), stored, entry)
	})
}

// revisionOf returns a digest of a record, or "" for none. Nothing is stored for it, so it
// also follows the writes of releases that know nothing of revisions.
func revisionOf(record *policy.Record) string {
	if record == nil {
		return ""
	}
	text, _ := json.Marshal(record) // it came from JSON
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:digestSize])
}

func entityTag(record *policy.Record) string { return `"` + revisionOf(record) + `"` }

// checkPreconditions holds a write to the request's If-Match and If-None-Match. current is
// nil if there is no record.
func (c collection) checkPreconditions(r *http.Request, current *policy.Record) error {
	refuseSince := func(reason string) error {
		return refuse(http.StatusPreconditionFailed, "nothing was changed: the %v %q %s", c.kind, r.PathValue("id"), reason)
	}
	expected := r.Header.Values("If-Match")
	switch {
	case expected != nil && current == nil:
		return refuseSince("does not exist, and may have been deleted since it was read")
	case expected != nil && !matchesAnyTag(current, expected):
		return refuseSince("has changed since it was read")
	case matchesAnyTag(current, r.Header.Values("If-None-Match")):
		return refuseSince("exists already")
	}
	return nil
}

// matchesAnyTag takes the lines of a header, each of which is a list of entity tags.
func matchesAnyTag(record *policy.Record, lines []string) bool {
	if record == nil {
		return false
	}
	for _, line := range lines {
		for tag := range strings.SplitSeq(line, ",") {
			// A proxy that compresses answers marks their tags as weak, and shells eat quotes.
			tag = strings.TrimPrefix(strings.TrimSpace(tag), "W/")
			tag = strings.Trim(tag, `"`)
			if tag == "*" || tag == revisionOf(record) {
				return true
			}
		}
	}
	return false
}
