package decision

import (
	"context"
	"time"
)

// A stage is one step of a decision. Every call goes through them all in this order, except
// that an error skips to the last.
//
// Each stage either finishes, or would have to wait and then has charged nothing. That is
// what lets Begin run on a goroutine that must not block, and Finish take up the decision
// at the stage where Begin stopped.
type stage uint8

const (
	// matching decodes the call and finds each descriptor's rule.
	matching stage = iota
	// findingConsumers looks up plans, groups and overrides. It waits for a record that is
	// not in the cache.
	findingConsumers
	// findingRepeats asks whether the call's settlements have come before. It waits if it has any.
	findingRepeats
	// pricing works out what the call asks of each bucket, and what refuses it unasked.
	pricing
	// charging asks the store. It waits for Redis, for a limit that holds the call, and
	// for every settlement.
	charging
	// followingUp counts a call in the guards that denied it, and a denial towards a ban. It
	// waits if there is either to count.
	followingUp
	// answering judges the results, words the answer and tells the observers.
	answering
	// decided is the end.
	decided
)

// A caller is who wants the decision, and how long they can wait for it.
type caller struct {
	// canWait is false for Begin, and the other fields are then unset.
	canWait bool
	ctx     context.Context
	// deadline is zero if there is none.
	deadline time.Time
}

// Decide answers d.Message in d.Response. An error wraps descriptors.ErrInvalid
// if the call is at fault. If ctx has ended by then, the answer is taken to be unused.
func (decider *Decider) Decide(ctx context.Context, d *Decision) error {
	if !decider.Begin(d) {
		decider.Finish(ctx, d)
	}
	decider.UndoIfGone(ctx, d)
	return d.Err
}

// Begin is the part of Decide that waits for nothing. Unless it reports that the
// decision is made, Finish must follow.
func (decider *Decider) Begin(d *Decision) (made bool) {
	d.restart(decider.Clock.Now())
	return decider.advance(d, &caller{})
}

// Finish makes the rest of the decision. If the answer then goes unused, it is for the
// transport to call Undo.
func (decider *Decider) Finish(ctx context.Context, d *Decision) {
	decider.advance(d, &caller{canWait: true, ctx: ctx, deadline: answerBy(ctx)})
}

// advance runs stages until the decision is made, or one needs a wait that the caller cannot give.
func (decider *Decider) advance(d *Decision, caller *caller) (made bool) {
	for d.stage != decided {
		if !decider.runStage(d, caller) {
			return false
		}
		d.stage++
		if d.Err != nil {
			d.stage = max(d.stage, answering)
		}
	}
	return true
}

func (decider *Decider) runStage(d *Decision, caller *caller) (finished bool) {
	switch d.stage {
	case matching:
		d.Err = decider.matchCall(d)
	case findingConsumers:
		if !caller.canWait {
			return decider.tryFindConsumers(d)
		}
		decider.findConsumers(d, caller.deadline)
	case findingRepeats:
		if !caller.canWait {
			return !d.Settles
		}
		// To ask is also to note the settlements as seen.
		if !d.isDry {
			decider.findRepeats(d)
		}
	case pricing:
		decider.price(d)
	case charging:
		return decider.charge(d, caller)
	case followingUp:
		return decider.followUp(d, caller)
	case answering:
		decider.conclude(d)
	}
	return true
}

func (decider *Decider) matchCall(d *Decision) error {
	if d.Undoes {
		// There is no message to decode, since Undo has written the call itself.
		return d.Match(decider.Rules(), &d.Call)
	}
	return decider.Match(d)
}

func (decider *Decider) charge(d *Decision, caller *caller) (finished bool) {
	switch {
	case !caller.canWait:
		return !d.Settles && !d.mayBeHeld() && decider.tryTake(d)
	case d.Settles:
		decider.settle(d)
	default:
		d.Err = decider.admit(caller.ctx, d, caller.deadline)
	}
	return true
}

func (decider *Decider) followUp(d *Decision, caller *caller) (finished bool) {
	if d.hasSurgeToCount() {
		if !caller.canWait {
			return false
		}
		decider.countSurge(d, caller.deadline)
	}
	if d.isDry || !decider.hasStrikes(d) {
		return true
	}
	if !caller.canWait {
		return false
	}
	decider.countStrikes(d, caller.deadline)
	return true
}

func (decider *Decider) conclude(d *Decision) {
	if d.Err == nil {
		d.judge()
	}
	// A dry run stops here, since wording an answer issues its receipts.
	if d.isDry {
		return
	}
	if d.Err == nil {
		decider.answer(d)
	}
	d.Took = max(decider.Clock.Now().Sub(d.Started)-d.Held, 0)
	for _, observer := range decider.Observers {
		observer.Observe(d)
	}
}

// answerBy leaves a quarter of the caller's time, up to 50 ms, for the answer
// to travel: Envoy started its timer before the call arrived.
func answerBy(ctx context.Context) time.Time {
	const longestTravel = 50 * time.Millisecond
	deadline, ok := ctx.Deadline()
	if !ok {
		return time.Time{}
	}
	return deadline.Add(-min(time.Until(deadline)/4, longestTravel))
}
