package decision

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// findConsumers fills in what policy says of the call's consumers and their groups.
func (e *Decider) findConsumers(d *Decision, deadline time.Time) {
	e.lookUp(d, deadline, policy.Consumer, func(c *descriptors.Consumer) string { return c.ID },
		func(c *descriptors.Consumer, r *policy.Record) {
			c.Plan, c.Group, c.Overrides = r.Plan, r.Group, r.Overrides
		})
	e.lookUp(d, deadline, policy.Group, func(c *descriptors.Consumer) string { return c.Group },
		func(c *descriptors.Consumer, r *policy.Record) { c.GroupPlan = r.Plan })
}

func (e *Decider) lookUp(d *Decision, deadline time.Time, kind policy.Kind,
	idOf func(*descriptors.Consumer) string, fill func(*descriptors.Consumer, *policy.Record),
) {
	d.lookups = d.lookups[:0]
	for i := range d.Items {
		if id := idOf(&d.Items[i].Consumer); id != "" {
			d.lookups = append(d.lookups, policy.Entry{Key: policy.Key{Kind: kind, Domain: d.DomainName(), ID: id}})
		}
	}
	if len(d.lookups) == 0 {
		return
	}
	patience := e.PolicyTimeout
	if !deadline.IsZero() {
		patience = min(patience, time.Until(deadline)/2) // the rest is for the buckets
	}
	e.Policy.Resolve(d.lookups, patience)

	found := d.lookups
	for i := range d.Items {
		if idOf(&d.Items[i].Consumer) == "" {
			continue
		}
		if record := found[0].Record; record != nil {
			if fill(&d.Items[i].Consumer, record); record.Plan != "" && !d.HasPlan(record.Plan) {
				e.PlanMissing(d.DomainName(), record.Plan)
			}
		}
		found = found[1:]
	}
}
