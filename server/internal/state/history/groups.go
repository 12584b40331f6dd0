package history

import (
	"context"
	"maps"
	"slices"
	"time"
)

// GroupPeriods is Periods for what a group's members used while they were in it. Usage whose
// subscription is not known counts for the group that its consumer is in now.
//
// A group has no rows of its own, which could disagree with its members'. So this reads the
// rows of the whole domain, as a report does.
func (d *Domain) GroupPeriods(ctx context.Context, group string, from, to time.Time, step Step) ([]Period, Span, error) {
	span := d.spanOfPeriods(from, to, step)
	sums := periodSums{step: step}
	g := groupReader{Domain: d, group: group, span: span, step: step, visit: oneAtATime(sums.add)}
	err := forEachShard(ctx, func(ctx context.Context, shard int) error {
		return d.visitRows(ctx, shard, span, func(v Volume, main map[string]string) error {
			return g.readVolume(ctx, v, main)
		})
	})
	if err != nil {
		return nil, span, err
	}
	return sums.inOrder(), span, nil
}

// A groupReader visits the portions of one group.
type groupReader struct {
	*Domain
	group string
	span  Span
	step  Step
	visit func(Portion)
}

func (g groupReader) readVolume(ctx context.Context, v Volume, main map[string]string) error {
	members, err := g.findMembers(ctx, v, main)
	if err != nil {
		return err
	}
	reader := portionReader{span: g.span, visit: func(p Portion) {
		isAssumed := !p.Subscription.IsKnown() && members[p.ID]
		if p.Subscription.Group == g.group || isAssumed {
			g.visit(p)
		}
	}}
	for ids := range slices.Chunk(slices.Collect(maps.Keys(members)), rowsPerBatch) {
		tables := tablesOfPeriods(v, g.span, g.step, ids)
		if err := g.recorder.Store.Read(ctx, v, tables); err != nil {
			return err
		}
		for i := range ids {
			if err := reader.readTables(v, tables, i); err != nil {
				return err
			}
		}
	}
	return nil
}

// findMembers returns the consumers that have usage of the group's in a volume, each with
// whether its usage without a subscription is the group's too.
func (g groupReader) findMembers(ctx context.Context, v Volume, main map[string]string) (map[string]bool, error) {
	members := map[string]bool{}
	withoutSubscription := map[string]bool{}
	// The Main table may have only a day's sum, so whole days are searched.
	reader := portionReader{span: g.span.wholeDays(), visit: func(p Portion) {
		if p.Subscription.Group == g.group {
			members[p.ID] = false
		}
		if !p.Subscription.IsKnown() {
			withoutSubscription[p.ID] = true
		}
	}}
	for id, value := range main {
		if err := reader.readMain(v, id, value); err != nil {
			return nil, err
		}
	}

	ids := slices.Collect(maps.Keys(withoutSubscription))
	groups, err := g.recorder.Registry.Groups(ctx, g.name, ids)
	if err != nil {
		return nil, err
	}
	for i, group := range groups {
		if group == g.group {
			members[ids[i]] = true
		}
	}
	return members, nil
}
