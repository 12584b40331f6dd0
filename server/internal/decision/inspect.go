package decision

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// A Choice picks limits by their label and holder.
type Choice func(label string, holder descriptors.Holder) bool

// Inspect decides a matched call without charging it or telling the observers.
// The buckets of limits that reset chooses, if it is not nil, are filled first.
func (decider *Decider) Inspect(ctx context.Context, d *Decision, reset Choice) error {
	deadline := answerBy(ctx)
	decider.findConsumers(d, deadline)
	for i := 0; reset != nil && i < len(d.Items); i++ {
		// A limit that is lifted has usage, which returns when the override ends.
		c := &d.Items[i].Consumer
		c.Special, c.GroupSpecial = reset.unlift(c.Special, descriptors.Member), reset.unlift(c.GroupSpecial, descriptors.Group)
	}
	decider.price(d)
	for _, c := range d.buckets {
		r := c.Request
		if r.Op == backend.Refund {
			r.Cost, r.Advisory = 0, true
		}
		// This replica's stand-in for Redis would be a misleading thing to show.
		r.Op, r.MaxDelay, r.OnError, r.Fresh = backend.Peek, maxHold, backend.FailError, true
		if reset != nil && reset(c.Limit.Label, c.Holder) {
			r.Op = backend.Reset
			if c.Limit.MaxGrowth != nil {
				decider.Learned.ForgetGrowth(r.Key)
			}
		}
	}
	d.Over, d.onlyBans = false, false
	if err := decider.pardon(ctx, d, deadline); err != nil {
		return err
	}
	if err := decider.take(d, deadline); err != nil {
		return err
	}
	for _, c := range d.buckets {
		if c.Refusal == descriptors.ZeroLimit && !c.Result.Denied { // as after a reset
			c.Result.Denied, c.Result.Wait = true, decider.waitIfNeverFits(&c)
		}
	}
	d.judge()
	return nil
}

// unlift drops the overrides that make the chosen limits unlimited.
func (chosen Choice) unlift(list *override.List, holder descriptors.Holder) *override.List {
	if list == nil {
		return nil
	}
	return new(list.Without(func(o override.Override) bool { return o.Unlimited && chosen(o.Limit, holder) }))
}
