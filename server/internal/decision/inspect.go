package decision

import (
	"context"
	"time"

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
	// An operator can wait longer than a call, and must not be shown or reset another plan's buckets.
	const patience = 2 * time.Second
	decider.findConsumersWithin(d, max(decider.PolicyTimeout, patience), deadline)
	if d.HasUnreadRecord() {
		return errUnread
	}
	if reset != nil {
		// A limit that an override lifts still has usage, which returns when the override
		// ends. So it must be listed, to be reset.
		for i := range d.Items {
			consumer := &d.Items[i].Consumer
			consumer.Special = reset.withoutLifts(consumer.Special, descriptors.Member)
			consumer.GroupSpecial = reset.withoutLifts(consumer.GroupSpecial, descriptors.Group)
		}
	}
	decider.price(d)
	for _, c := range d.buckets {
		c.onlyLook()
		if reset != nil && reset(c.Limit.Label, c.Holder) && !d.looksAtEnforcedUsage(c) {
			c.Request.Op = backend.Reset
			if c.Limit.MaxGrowth != nil {
				decider.Learned.ForgetGrowth(c.Request.Key)
			}
		}
	}
	// The buckets of a caller who is banned are shown too.
	d.bannedOutright = false
	d.Over = false
	d.waitCutShort = false
	if err := decider.liftBans(ctx, d, deadline); err != nil {
		return err
	}
	if err := decider.take(d, deadline); err != nil {
		return err
	}
	for _, c := range d.buckets {
		if c.Request.Op == backend.Reset && decider.Reset != nil {
			if err := decider.Reset(ctx, c); err != nil {
				return err
			}
		}
		// A store never denies a reset, but a limit of 0 goes on denying calls.
		if c.Refusal == descriptors.ZeroLimit && !c.Result.Denied {
			c.Result.Denied = true
			c.Result.Wait = decider.waitAfterDenial(&c)
		}
	}
	d.judge()
	return nil
}

// onlyLook turns a request into a question about whether it would pass.
func (c *Check) onlyLook() {
	request := c.Request
	if request.Op == backend.Refund {
		request.Cost = 0
		request.Advisory = true
	}
	request.Op = backend.Peek
	request.MaxDelay = maxHold
	// This replica's memory of a denial, or its share in an outage, would mislead.
	request.Fresh = true
	request.OnError = backend.FailError
}

// withoutLifts drops the overrides that make the chosen limits unlimited.
func (chosen Choice) withoutLifts(list *override.List, holder descriptors.Holder) *override.List {
	if list == nil {
		return nil
	}
	lifts := func(o override.Override) bool { return o.Unlimited && chosen(o.Limit, holder) }
	return new(list.Without(lifts))
}
