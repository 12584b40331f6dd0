package decision

import (
	"context"
	"slices"
	"time"
)

// DryRun takes a matched call through the stages of a real one, and says what became of it. It
// charges nothing, waits for no limit, and tells no observer. Afterwards d.Checks are what each
// bucket says of the call now.
//
// patience is how long the caller would wait for a limit that holds it. If it is 0, that follows
// from ctx as it does for a real call.
//
// The next real call gets the same answer, unless something else reaches its buckets first. Its
// wait can be longer by what that very denial adds: a charge by charge: always, a count in a
// guard, or a ban that it earns.
func (decider *Decider) DryRun(ctx context.Context, d *Decision, patience time.Duration) (Outcome, error) {
	store := &dryStore{live: decider.Store, start: decider.Clock.Now()}
	dry := decider.copyForDryRun(store)
	d.restart(store.start)
	d.isDry = true
	d.Patience = patience
	if deadline := answerBy(ctx); patience == 0 && !deadline.IsZero() {
		d.Patience = time.Until(deadline)
	}
	d.stage = findingConsumers
	dry.advance(d, &caller{canWait: true, ctx: ctx})
	if d.Err != nil {
		return Outcome{}, d.Err
	}

	outcome := dry.outcome(d)
	if store.trips == 1 && !d.bannedOutright {
		return dry.nameHold(d, outcome), nil
	}
	// The checks are those of a later try, or of bans alone.
	store.waited = 0
	if store.trips > 0 {
		copy(d.Requests, store.first)
	}
	d.bannedOutright = false
	d.waitCutShort = false
	if err := dry.take(d, time.Time{}); err != nil {
		return Outcome{}, err
	}
	d.judge()
	return dry.nameHold(d, outcome), nil
}

// copyForDryRun returns a Decider that reads what this one does, and can change none of it.
func (decider *Decider) copyForDryRun(store *dryStore) *Decider {
	dry := &Decider{Options: decider.Options, live: decider}
	dry.SetRules(decider.Rules())
	dry.Store = store
	dry.Clock = Clock{Now: store.now, After: store.skip}
	dry.PolicyTimeout = max(decider.PolicyTimeout, recordPatience)
	dry.Observers = nil
	dry.PlanMissing = func(string, string) {}
	dry.Tripped = func() {}
	dry.Overflowed = func(string) {}
	return dry
}

// awaitsPlace reports whether a call is denied, and one thing that it lacks is a place.
func (d *Decision) awaitsPlace() bool {
	return d.Over && slices.ContainsFunc(d.obstacles(), func(c Check) bool { return c.countsPlaces() })
}
