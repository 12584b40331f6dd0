package descriptors

import (
	"net/netip"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// The key of a bucket that several networks share lists them in sorted order, so that it outlasts
// a reordering of the rule. Earlier releases list them as the rule does. So where the two differ,
// a call is counted under both keys, and the fuller bucket decides. The one as written has what
// those releases stored, and what their replicas go on charging.

// sharedText returns what a node with share_threshold writes into keys in place of a value.
func sharedText(n *config.Node) string {
	if slices.IsSortedFunc(n.Networks, netip.Prefix.Compare) {
		return selected(n)
	}
	sorted := slices.SortedFunc(slices.Values(n.Networks), netip.Prefix.Compare)
	return selected(&config.Node{Key: n.Key, Networks: sorted})
}

// textInKey returns sharedText, or what earlier releases have in its place.
func (r *Rule) textInKey(asWritten bool) string {
	if asWritten {
		return r.selected
	}
	return r.shared
}

// hasKeyAsWritten reports whether earlier releases have another key for a line's bucket.
func (b *Bill) hasKeyAsWritten(line *Line) bool {
	rule := b.Items[line.Item].Rule
	if rule == nil || !rule.sharesUnsortedNetworks {
		return false
	}
	limit := line.Limit
	isOverridesCounter := limit.overridden && limit.isCounter()
	// Neither a bucket that goes by a name nor the counter of an override names the rule's levels.
	namesLevels := line.Holder == Nobody && limit.Per == nil && !isOverridesCounter
	return namesLevels && !limit.Unlimited && !limit.isGuard()
}

// mirrorAsWritten returns the line that counts another's limit under the key of earlier releases.
func mirrorAsWritten(line Line) Line {
	line.Mirror = true
	line.asWritten = true
	return line
}

// startFull makes a request's bucket begin with nothing held back. Each new order of a rule's
// networks brings a new bucket as written, and initial must not apply to its callers again.
func startFull(r *backend.Request) {
	if r.Shape.Spent > 0 {
		r.Shape = new(*r.Shape)
		r.Shape.Spent = 0
	}
}

// inheritFromKeysAsWritten starts each new bucket under a sorted key from the one as written, so
// that what an earlier release counted outlasts a later reordering.
func (b *Bill) inheritFromKeysAsWritten() {
	if !b.mayNeedFurtherLines {
		return
	}
	for i := 1; i < len(b.Lines); i++ {
		limit := b.Lines[i].Limit
		// A place that was copied would never be freed, and a counter has no price to know it by.
		canInherit := !limit.countsPlaces() && !limit.isCounter()
		if b.Lines[i].asWritten && limit == b.Lines[i-1].Limit && canInherit {
			b.Requests[i-1].ParentKey = b.Requests[i].Key
		}
	}
}
