package descriptors

import (
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// This file is about a consumer or group whose record could not be read, so that its plan is not
// known. The plan that a consumer with no record would have stands in for it, and each of those
// limits answers by its on_store_error. If that leaves no limit, the holder could still be on any
// plan. So the limits of all plans that do not let calls pass in an outage stand in.

// Unread is the refusal of a limit with on_store_error: deny that stands in for an unknown plan.
const Unread Refusal = "on_store_error"

// IsOfUnreadPlan reports whether a line only stands in for a plan that is not known, in a
// descriptor that asks to let a request in.
func (b *Bill) IsOfUnreadPlan(line *Line) bool {
	consumer := &b.Items[line.Item].Consumer
	isUnread := (line.Holder == Member && consumer.Unread) || (line.Holder == Group && consumer.GroupUnread)
	return isUnread && b.seeksAdmission(line.Item)
}

// listStandIns adds the limits for a holder whose record is unread and who has only these so far.
func (b *Bill) listStandIns(item int, holder Holder, listed []*Limit) {
	isEnforced := func(l *Limit) bool { return !l.Unlimited && denies(l.Limit) }
	if b.Items[item].Rule.Shadow || !b.seeksAdmission(item) || slices.ContainsFunc(listed, isEnforced) {
		return
	}
	var added []*Limit
	for _, name := range slices.Sorted(maps.Keys(b.domain.plans)) {
		for _, limit := range b.domain.plans[name] {
			failsClosed := limit.OnStoreError == backend.FailDeny || limit.OnStoreError == backend.FailError
			if failsClosed && isEnforced(limit) && !slices.ContainsFunc(added, limit.sharesBucketsWith) {
				added = append(added, limit)
				b.addPlanLimit(item, limit, holder)
			}
		}
	}
}
