package admin

import (
	"errors"
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/revision"
)

// Each try that fails means that another writer got through.
const maxWriteTries = 50

// untilUndisturbed repeats a read and its write until no other write comes between them.
func untilUndisturbed(kind policy.Kind, readAndWrite func() error) error {
	for range maxWriteTries {
		if err := readAndWrite(); !errors.Is(err, revision.ErrChanged) {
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
		old, err := c.Policy.Get(r.Context(), entry.Key)
		read := revision.Of(old)
		if errors.Is(err, revision.ErrDamaged) {
			read = revision.Damaged // replacing it is the only repair
		} else if err != nil {
			return err
		}
		if err := c.checkPreconditions(r, old); err != nil {
			return err
		}
		if entry.Record, err = edit(old); err != nil {
			return err
		}
		return c.Policy.Write(revision.Require(r.Context(), read), entry)
	})
}

func entityTag(record *policy.Record) string { return `"` + revision.Of(record) + `"` }

func (c collection) checkPreconditions(r *http.Request, current *policy.Record) error {
	matches := func(header string) bool {
		for tag := range strings.SplitSeq(strings.Join(r.Header.Values(header), ","), ",") {
			// A proxy that compresses answers marks their tags as weak, and shells eat quotes.
			if tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`); current != nil && (tag == "*" || tag == revision.Of(current)) {
				return true
			}
		}
		return false
	}
	id := r.PathValue("id")
	switch unmet := r.Header.Values("If-Match") != nil && !matches("If-Match"); {
	case unmet && current == nil:
		return refuse(http.StatusPreconditionFailed, "nothing was changed: the %v %q does not exist, and may have been deleted since it was read", c.kind, id)
	case unmet:
		return refuse(http.StatusPreconditionFailed, "nothing was changed: the %v %q has changed since it was read", c.kind, id)
	case matches("If-None-Match"):
		return refuse(http.StatusPreconditionFailed, "nothing was changed: the %v %q exists already", c.kind, id)
	}
	return nil
}
