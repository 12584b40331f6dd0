package decision

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// Inspect decides a matched call without charging it or telling the observers.
// The buckets of lines that reset chooses, if it is not nil, are filled first.
func (decider *Decider) Inspect(ctx context.Context, d *Decision, reset func(*descriptors.Line) bool) error {
	deadline := answerBy(ctx)
	decider.findConsumers(d, deadline)
	decider.price(d)
	for _, c := range d.buckets {
		r := c.Request
		if r.Op == backend.Refund {
			r.Cost, r.Advisory = 0, true
		}
		// This replica's stand-in for Redis would be a misleading thing to show.
		r.Op, r.MaxDelay, r.OnError, r.Fresh = backend.Peek, maxHold, backend.FailError, true
		if reset != nil && reset(c.Line) {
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
	d.judge()
	return nil
}
