package decision

import (
	"bytes"
	"context"
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// A Choice picks limits by their label and holder.
type Choice func(label string, holder descriptors.Holder) bool

// recordPatience is how long a look waits for a record. An operator can wait longer than a call,
// and must not be shown or reset another plan's buckets.
const recordPatience = 2 * time.Second

// Inspect reads the buckets of a matched call, and fails if the store does. What would become
// of the call is for DryRun to say. The buckets of limits that reset chooses, if it is not nil,
// are filled first.
func (decider *Decider) Inspect(ctx context.Context, d *Decision, reset Choice) error {
	return decider.ResetSome(ctx, d, reset, nil)
}

// ResetSome is Inspect, but unless ids is nil it resets only the buckets that have those.
func (decider *Decider) ResetSome(ctx context.Context, d *Decision, reset Choice, ids []string) error {
	deadline := answerBy(ctx)
	decider.findConsumersWithin(d, max(decider.PolicyTimeout, recordPatience), deadline)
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
	isNamed := func(c Check) bool { return slices.Contains(ids, c.BucketID()) }
	var limitIsNamed bool
	for _, c := range d.buckets {
		c.onlyLook()
		if !c.isFurtherBucket() {
			limitIsNamed = ids == nil || slices.ContainsFunc(d.bucketsOf(c), isNamed)
		}
		if reset != nil && limitIsNamed && reset(c.Limit.Label, c.Holder) && !d.looksAtEnforcedUsage(c) {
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

// BucketID returns the name by which people, and any ban, know the check's bucket.
func (c *Check) BucketID() string {
	id := bans.IDOf(c.Request.Key)
	return string(id[:])
}

// LimitID returns the BucketID of the first of a limit's buckets, whichever of them a check is of.
func (d *Decision) LimitID(c *Check) string {
	line := c.line
	for line > 0 && d.buckets[line].isFurtherBucket() {
		line--
	}
	return d.buckets[line].BucketID()
}

// CountsApart reports whether a descriptor has an entry, and its rule keeps a bucket for that value alone.
func (d *Decision) CountsApart(item int, entry descriptors.Entry) bool {
	rule := d.Items[item].Rule
	entries := d.Call.Descriptors[item].Entries
	if rule == nil || !slices.Contains(entries, entry) {
		return false
	}
	// In a key, the values that share a bucket stand as key~pattern. Any other ~ is escaped.
	return !bytes.Contains(d.Requests[d.Items[item].First].Key, []byte(entry.Key+"~"))
}

// WaitForRoom returns how long until an inspected bucket has room for some of its limit's units.
func (decider *Decider) WaitForRoom(ctx context.Context, c Check, units float64) (wait time.Duration, isSpent bool) {
	request := *c.Request
	request.Cost = int64(min(math.Round(units*request.Shape.Price), backend.MaxTokens))
	result, ok := decider.takeOne(request, answerBy(ctx))
	return result.Wait, ok && result.Denied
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
