package decision

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/nowait"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// findConsumers fills in what policy says of the call's consumers and their groups. It
// reports false if it was told not to wait, and would have to.
func (decider *Decider) findConsumers(d *Decision, deadline time.Time) bool {
	return decider.lookUp(d, deadline, policy.Consumer, func(c *descriptors.Consumer) string { return c.ID },
		func(c *descriptors.Consumer, r *policy.Record) {
			c.Plan, c.Group, c.Overrides, c.Special = r.Plan, r.Group, r.Overrides, decider.specialOverrides(c, r)
		}) &&
		decider.lookUp(d, deadline, policy.Group, func(c *descriptors.Consumer) string { return c.Group },
			func(c *descriptors.Consumer, r *policy.Record) {
				c.GroupPlan, c.GroupOverrides, c.GroupSpecial = r.Plan, r.Overrides, decider.specialOverrides(c, r)
			})
}

// specialOverrides returns a record's, if it has any, and then tells the consumer the time.
func (decider *Decider) specialOverrides(c *descriptors.Consumer, r *policy.Record) *override.List {
	if len(r.Special) == 0 {
		return nil
	}
	c.Now = decider.Clock.Now().UnixMicro()
	return &r.Special
}

func (decider *Decider) lookUp(d *Decision, deadline time.Time, kind policy.Kind,
	idOf func(*descriptors.Consumer) string, fill func(*descriptors.Consumer, *policy.Record),
) bool {
	d.lookups = d.lookups[:0]
	for i := range d.Items {
		if id := idOf(&d.Items[i].Consumer); id != "" {
			d.lookups = append(d.lookups, policy.Entry{Key: policy.Key{Kind: kind, Domain: d.DomainName(), ID: id}})
		}
	}
	if len(d.lookups) == 0 {
		return true
	}
	patience := decider.PolicyTimeout
	if nowait.Is(deadline) {
		patience = nowait.Patience
	} else if !deadline.IsZero() {
		patience = min(patience, time.Until(deadline)/2) // the rest is for the buckets
	}
	if decider.Policy.Resolve(d.lookups, patience); slices.ContainsFunc(d.lookups, func(entry policy.Entry) bool { return entry.ID == "" }) {
		return false
	}

	found := d.lookups
	for i := range d.Items {
		if idOf(&d.Items[i].Consumer) == "" {
			continue
		}
		if record := found[0].Record; record != nil {
			if fill(&d.Items[i].Consumer, record); record.Plan != "" && !d.HasPlan(record.Plan) {
				decider.PlanMissing(d.DomainName(), record.Plan)
			}
		}
		found = found[1:]
	}
	return true
}
