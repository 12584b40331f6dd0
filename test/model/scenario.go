package model

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Scenario is a fleet, its first rules, and a timeline of steps. Any selection of those
// steps is a valid timeline too, since a step that makes no sense where it is does nothing.
// Shrink relies on that.
type Scenario struct {
	Setup
	rules rules
	steps []step
}

// Setup is how the replicas are started.
type Setup struct {
	Replicas   int
	Redis      bool
	ShadowMode bool
	// Start is when they are, if the date matters.
	Start time.Time
}

// Rules returns the first rule file.
func (s Scenario) Rules() string { return s.rules.String() }

// Steps returns the length of the timeline.
func (s Scenario) Steps() int { return len(s.steps) }

func (s Scenario) clone() Scenario {
	s.rules = s.rules.clone()
	s.steps = slices.Clone(s.steps)
	return s
}

type step struct {
	wait    time.Duration // since the step before
	replica int
	event   event
}

// An event is one kind of thing that can happen.
type event interface {
	play(p *player, replica int)
}

// callEvent is one call. Its number is how later events find its receipt. Refunds have none.
type callEvent struct {
	number int
	call   Call
}

// crowdEvent is calls that arrive together, so that some are held beside others.
type crowdEvent struct {
	calls []Call
	// deploys is set if a replica is replaced while it may still hold some of them.
	deploys bool
}

// resetEvent has the admin API forget the usage of a call's buckets.
type resetEvent struct{ call Call }

// liftEvent lifts every ban.
type liftEvent struct{}

// lookEvent asks the admin API what a call's buckets hold, and charges nothing.
type lookEvent struct{ call Call }

// settleEvent sends back the receipt of a call, which may be long past or have come back before.
type settleEvent struct {
	number int // the call's
	// amounts are what the call really used. A short receipt has one, and a bare one none.
	amounts []amount
	short   bool
	// frees is set if the bare receipt follows the amounts. Any whole one frees the call's places.
	frees bool
	// postPaid is the hits of another descriptor, which Envoy joins to the receipt.
	postPaid int
}

// freeing returns the event that brings back only a call's bare receipt.
func freeing(number int) settleEvent { return settleEvent{number: number, frees: true} }

// settling returns the event that settles a call's tokens.
func settling(number int, total float64) settleEvent {
	return settleEvent{number: number, amounts: []amount{{meter: tokens, total: total}}}
}

// reportedEvent charges tokens that have been served to the rule with reports.
type reportedEvent struct{ call Call }

// invoiceEvent reads the usage report.
type invoiceEvent struct{ byCycle bool }

// reloadEvent edits the rules on every replica.
type reloadEvent struct{ edit edit }

// recordEvent changes the plan, group or overrides of a consumer or a group.
type recordEvent struct{ record Record }

// restartEvent replaces one replica with a new process.
type restartEvent struct{}

// outageEvent takes Redis away, or gives it back.
type outageEvent struct{ on bool }

// wipeEvent is a Redis that comes back empty.
type wipeEvent struct{}

func (s Setup) String() string {
	text := "1 replica in memory"
	if s.Redis {
		text = fmt.Sprintf("%d on Redis", s.Replicas)
	}
	if s.ShadowMode {
		text += ", with --shadow-mode"
	}
	if !s.Start.IsZero() {
		text += ", from " + s.Start.Add(warmUp).In(zone).String()
	}
	return text
}

func (c Call) String() string {
	var words []string
	for _, d := range c.Descriptors {
		var text textBuilder
		for i, entry := range d.Entries {
			text.addIf(i > 0, ",")
			fmt.Fprintf(&text, "%s=%.16s", entry.Key, entry.Value)
		}
		text.addIf(d.Refund, " refund")
		text.addIf(!d.OmitsHits, " x%d", d.Hits)
		text.addIf(d.Override.Amount > 0, " override %d/%ds", d.Override.Amount, d.Override.Seconds)
		words = append(words, text.String())
	}
	var hangUp textBuilder
	hangUp.addIf(c.HangsUp, " whose client leaves after %v", c.HangsUpAfter)
	return "[" + strings.Join(words, "; ") + "]" + hangUp.String()
}

func (a Answer) String() string {
	if a.Err != nil {
		return "error: " + a.Err.Error()
	}
	var text textBuilder
	text.addIf(a.Denied, "OVER_LIMIT")
	text.addIf(!a.Denied, "OK")
	for _, c := range a.Checks {
		fmt.Fprintf(&text, "; %s %.6g left", c.Limit, c.Remaining)
		text.addIf(c.Weight != 1, " at weight %v", c.Weight)
		text.addIf(c.Exceeded, ", exceeded")
		text.addIf(c.TooHeavy, ", too heavy")
		text.addIf(c.Zero, ", an amount of 0")
		text.addIf(c.Growing, ", growing")
		text.addIf(c.Banned, ", banned for %v", c.Wait)
		text.addIf(c.Surging, ", surging")
		text.addIf(c.Remembered, ", remembered")
		text.addIf(c.Fallback, ", by on_store_error")
	}
	return text.String()
}
