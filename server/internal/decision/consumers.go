package decision

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// recordKinds is the order in which records are looked up: a consumer's names its group.
var recordKinds = [...]policy.Kind{policy.Consumer, policy.Group}

// tryFindConsumers is findConsumers for a caller that cannot wait. It reports false if a
// record has to be fetched.
func (decider *Decider) tryFindConsumers(d *Decision) (found bool) {
	for _, kind := range recordKinds {
		d.listLookups(kind)
		if len(d.lookups) == 0 {
			continue
		}
		unread, isAtHand := decider.Policy.TryFind(d.lookups)
		if !isAtHand {
			return false
		}
		decider.applyRecords(d, kind, unread)
	}
	return true
}

// findConsumers fills in what policy says of the call's consumers and their groups.
func (decider *Decider) findConsumers(d *Decision, deadline time.Time) {
	decider.findConsumersWithin(d, decider.PolicyTimeout, deadline)
}

func (decider *Decider) findConsumersWithin(d *Decision, timeout time.Duration, deadline time.Time) {
	for _, kind := range recordKinds {
		d.listLookups(kind)
		if len(d.lookups) == 0 {
			continue
		}
		patience := timeout
		if !deadline.IsZero() {
			// The other half of the time that is left is for the buckets.
			patience = min(patience, time.Until(deadline)/2)
		}
		unread := decider.Policy.Find(d.lookups, patience)
		decider.applyRecords(d, kind, unread)
	}
}

// recordID returns the id of a consumer's own record or of its group's, or "" for none.
func recordID(consumer *descriptors.Consumer, kind policy.Kind) string {
	if kind == policy.Group {
		return consumer.Group
	}
	return consumer.ID
}

// listLookups puts in d.lookups the records of one kind that the descriptors name, in order.
func (d *Decision) listLookups(kind policy.Kind) {
	d.lookups = d.lookups[:0]
	for i := range d.Items {
		id := recordID(&d.Items[i].Consumer, kind)
		if id == "" {
			continue
		}
		key := policy.Key{Kind: kind, Domain: d.DomainName(), ID: id}
		d.lookups = append(d.lookups, policy.Entry{Key: key})
	}
}

// applyRecords gives each descriptor what its entry in d.lookups has found. unread has the
// indexes of the entries that could not be read.
func (decider *Decider) applyRecords(d *Decision, kind policy.Kind, unread []int) {
	lookup := 0
	for i := range d.Items {
		consumer := &d.Items[i].Consumer
		if recordID(consumer, kind) == "" {
			continue
		}
		if kind == policy.Group {
			consumer.GroupUnread = slices.Contains(unread, lookup)
		} else {
			consumer.Unread = slices.Contains(unread, lookup)
		}
		if record := d.lookups[lookup].Record; record != nil {
			decider.applyRecord(d, consumer, kind, record)
		}
		lookup++
	}
}

func (decider *Decider) applyRecord(d *Decision, consumer *descriptors.Consumer, kind policy.Kind, record *policy.Record) {
	var special *override.List
	if len(record.Special) > 0 {
		// Special overrides may expire, so only they need the time.
		special = &record.Special
		consumer.Now = decider.Clock.Now().UnixMicro()
	}
	if kind == policy.Group {
		consumer.GroupPlan = record.Plan
		consumer.GroupOverrides = record.Overrides
		consumer.GroupSpecial = special
		consumer.GroupCycleDay = record.CycleDay
	} else {
		consumer.HasRecord = true
		consumer.Plan = record.Plan
		consumer.Group = record.Group
		consumer.Overrides = record.Overrides
		consumer.Special = special
		consumer.CycleDay = record.CycleDay
	}
	if record.Plan != "" && !d.HasPlan(record.Plan) {
		decider.PlanMissing(d.DomainName(), record.Plan)
	}
}

// takesPlanFromCall reports whether any consumer's plan depends on an entry of the call. A
// settlement may lack that entry, so it cannot find the call's buckets by the rules.
func (d *Decision) takesPlanFromCall() bool {
	for i := range d.Items {
		if d.TakesPlanFromCall(&d.Items[i]) {
			return true
		}
	}
	return false
}
