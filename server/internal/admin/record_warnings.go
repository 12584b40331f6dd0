package admin

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// A recordReview finds what is amiss with the overrides of one domain's records. It has nothing
// to say if the rules lack the domain.
type recordReview struct {
	*api
	plans *override.Plans
}

func (a *api) reviewOf(domainName string) recordReview {
	review := recordReview{api: a}
	if domain, err := a.domain(domainName); err == nil {
		review.plans = new(override.PlansOf(domain))
	}
	return review
}

// idleOverrides names the overrides of an entry that do nothing, but for those in told.
func (r recordReview) idleOverrides(entry policy.Entry, told []string) []string {
	if r.plans == nil {
		return nil
	}
	warnings := r.plans.Idle(policyscan.HolderOf(entry.Kind, entry.Record, r.now()))
	return slices.DeleteFunc(warnings, func(warning string) bool { return slices.Contains(told, warning) })
}

// surprises says what writing an entry in place of old does that may not have been meant.
func (r recordReview) surprises(old *policy.Record, entry policy.Entry) []string {
	if r.plans == nil {
		return nil
	}
	now := r.now()
	return r.plans.Surprises(policyscan.HolderOf(entry.Kind, old, now), policyscan.HolderOf(entry.Kind, entry.Record, now))
}

// describePadding returns "" unless an id has spaces around it, or the invisible characters
// that come with text copied from a page.
func describePadding(key policy.Key) string {
	bare := strings.TrimFunc(key.ID, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200B' || r == '\uFEFF' })
	// An id of nothing but spaces can be mistaken for no other.
	if bare == key.ID || bare == "" {
		return ""
	}
	return fmt.Sprintf("the id %q has spaces around it, so it would be another %v than %q", key.ID, key.Kind, bare)
}
