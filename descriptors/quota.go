package descriptors

import (
	"cmp"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// Descriptors in quota mode form groups. A group is spent if any member is, and the groups are
// alternatives: together they deny a call only when each of them is spent.

// A quotaMember is a descriptor that may be in a group.
type quotaMember struct {
	item           int
	backend, model string
	entries        []Entry // nil if it has a backend or a model, which alone decide its group
}

// compareGroups returns 0 for members of one group.
func compareGroups(a, b quotaMember) int {
	byName := cmp.Or(cmp.Compare(a.backend, b.backend), cmp.Compare(a.model, b.model))
	if byName != 0 {
		return byName
	}
	return slices.CompareFunc(a.entries, b.entries, func(x, y Entry) int {
		return cmp.Or(cmp.Compare(x.Key, y.Key), cmp.Compare(x.Value, y.Value))
	})
}

// Backend returns the values of backend_name and model_name_override, by which Envoy AI Gateway
// says where a request could go. Of a repeated key the last counts.
func (d *Descriptor) Backend() (name, model string) {
	for _, entry := range d.Entries {
		switch entry.Key {
		case "backend_name":
			name = entry.Value
		case "model_name_override":
			model = entry.Value
		}
	}
	return name, model
}

// findQuotaGroups links the members of each group, in the order of the call.
func (b *Bill) findQuotaGroups() {
	for i := range b.Items {
		if !b.asksForQuotaMode(i) {
			continue
		}
		d := &b.call.Descriptors[i]
		member := quotaMember{item: i}
		member.backend, member.model = d.Backend()
		if member.backend == "" && member.model == "" {
			member.entries = d.Entries
		}
		b.quotaMembers = append(b.quotaMembers, member)
	}
	slices.SortStableFunc(b.quotaMembers, compareGroups)

	for i, member := range b.quotaMembers {
		item := &b.Items[member.item]
		// MaxDescriptors keeps this in range.
		item.quotaGroup = uint16(member.item + 1)
		if i > 0 && compareGroups(b.quotaMembers[i-1], member) == 0 {
			previous := &b.Items[b.quotaMembers[i-1].item]
			previous.nextInGroup = uint16(member.item)
			item.quotaGroup = previous.quotaGroup
		}
	}
	// A call that is held must not keep its text alive through these.
	clear(b.quotaMembers)
}

// followsInGroup reports whether an earlier descriptor is in the same group.
func (b *Bill) followsInGroup(item int) bool {
	group := int(b.Items[item].quotaGroup)
	return group != 0 && group != item+1
}

// groupQuotas tells the store of the groups.
func (b *Bill) groupQuotas() {
	// A group that is never spent has no request to tell the store so, and the others are made optional.
	neverSpent := len(b.quotaMembers) > 0 && b.hasGroupWithoutLimits()

	for i := range b.Lines {
		line := &b.Lines[i]
		if !b.IsQuota(line.Item) || line.Correction != nil {
			continue
		}
		b.Requests[i].Quota = b.Items[line.Item].quotaGroup
		if neverSpent {
			b.Requests[i].Quota |= backend.OptionalQuota
		}
	}
}

// hasGroupWithoutLimits reports whether a group is an alternative, and has no bucket to spend.
func (b *Bill) hasGroupWithoutLimits() bool {
	for first := range b.Items {
		if !b.InQuotaGroup(first) || b.followsInGroup(first) {
			continue
		}
		var hasBucket, hasMember bool
		for i := first; i >= 0; i = b.nextInGroup(i) {
			hasBucket = hasBucket || b.Items[i].hasLiveBucket
			hasMember = hasMember || b.offersRoomWithoutBucket(i)
		}
		if hasMember && !hasBucket {
			return true
		}
	}
	return false
}

// offersRoomWithoutBucket reports whether a member with no bucket makes its group an alternative.
func (b *Bill) offersRoomWithoutBucket(item int) bool {
	if !b.Items[item].hasLiveUnlimited {
		// As in envoyproxy/ratelimit, only the global mode takes the lack of a limit for room.
		return b.index.options.QuotaMode
	}
	// An unlimited backend can serve the call. Any other unlimited descriptor is only exempt
	// itself, as in envoyproxy/ratelimit, and must not lift the quotas beside it.
	name, model := b.call.Descriptors[item].Backend()
	return (name != "" || model != "") && !b.IsReport(item)
}

// InQuotaGroup reports whether a descriptor asks for quota mode, even if it has only trials.
// It is valid after Price.
func (b *Bill) InQuotaGroup(item int) bool { return b.Items[item].quotaGroup != 0 }

// nextInGroup returns the next descriptor of the same group, or -1.
func (b *Bill) nextInGroup(item int) int { return cmp.Or(int(b.Items[item].nextInGroup), -1) }

// IsQuota reports whether a descriptor is in quota mode.
func (b *Bill) IsQuota(item int) bool {
	// A trial never denies, so as an alternative it would lift all the others.
	if b.Items[item].hasLines() && !b.Items[item].hasLiveBucket {
		return false
	}
	// Nor does a report.
	return !b.IsReport(item) && b.asksForQuotaMode(item)
}

func (b *Bill) asksForQuotaMode(item int) bool {
	if b.index.options.QuotaMode {
		return true
	}
	// An override takes the descriptor out of its rule's quota mode.
	rule := b.Items[item].Rule
	return rule != nil && rule.Quota && b.call.Descriptors[item].Override == nil
}
