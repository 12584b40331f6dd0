package model

import (
	"fmt"
	"slices"
	"time"
)

// This file holds "Shadow in detail" in docs/rollout.md to promise D. It needs no
// ledger: it plays a scenario twice, the second time with everything that is in shadow
// removed, and every call must get the same answer.

// A trial plays a scenario and writes down its answers. Nothing in it depends on what a limit
// said, so two trials of one timeline do the same things at the same times.
type trial struct {
	fleet Fleet
	setup Setup
	// rules are as the steps so far leave them, with what is in shadow.
	rules      rules
	dropShadow bool
	outage     bool
	answered   map[int]exchange // by the call's number
	// triedBuckets names those that limits in shadow had before some reload.
	triedBuckets []string

	began   time.Time
	step    int
	entries []entry
}

// An entry is one line of a trial's timeline.
type entry struct {
	step int
	text string
	// outcome is what a client saw of a call. It is empty for any other event.
	outcome string
}

// CompareWithoutShadow returns the first call that shadow changes the answer to, or nil.
// withFleet must run play on a new fleet with that setup and those rules, in its synctest bubble.
func CompareWithoutShadow(s Scenario, withFleet func(setup Setup, rules string, play func(Fleet))) *Fault {
	run := func(dropShadow bool) []entry {
		t := &trial{setup: s.Setup, rules: s.rules, dropShadow: dropShadow, answered: map[int]exchange{}}
		withFleet(s.Setup, t.ruleFile(), func(fleet Fleet) { t.play(fleet, s.steps) })
		return t.entries
	}
	with := run(false)
	without := run(true)
	first := firstDifference(with, without)
	if first < 0 {
		return nil
	}
	// An estimated limit's exchanges with Redis are in no order with what else happens in their
	// instant, so a few timelines get other answers on each play. A difference is the shadow's
	// doing only if both sides repeat it.
	const repeats = 3
	for range repeats {
		if firstDifference(with[:first+1], run(false)) >= 0 || firstDifference(without[:first+1], run(true)) >= 0 {
			return nil
		}
	}

	fault := faultf("D: shadow changes an answer", "with nothing in shadow, it is\n%s", without[first].text)
	fault.step = with[first].step
	fault.timeline = fmt.Sprintf("%v, under\n\n%v\n", s.Setup, s.rules)
	for _, e := range with[:first+1] {
		fault.timeline += e.text
	}
	return fault
}

// firstDifference returns the index of the first of a's entries to have another outcome in b, or -1.
func firstDifference(a, b []entry) int {
	for i := range a {
		if a[i].outcome != b[i].outcome {
			return i
		}
	}
	return -1
}

// withoutShadow drops each limit with action: shadow, and the limits and plans of each node with shadow_mode.
func (r rules) withoutShadow() rules {
	r = r.clone()
	for i := range r.lists {
		l := &r.lists[i]
		l.limits = slices.DeleteFunc(l.limits, func(each limit) bool { return l.shadow || each.action == shadow })
		l.planless = l.shadow
		l.shadow = false
	}
	return r
}

// bucketsOf returns the names of one caller's buckets under every node and plan: those of the
// limits in shadow, or those of the others.
func (r rules) bucketsOf(inShadow bool) (names []string) {
	const caller = "caller"
	for _, node := range filter(r.lists, func(l list) bool { return !l.isPlan }) {
		d := Descriptor{Entries: []Entry{{Key: node.name, Value: caller}}, Hits: 1}
		for _, plan := range planNames {
			for _, l := range r.descriptorLines(d, Call{Descriptors: []Descriptor{d}}, map[string]Record{caller: {Plan: plan}}) {
				if l.shadow == inShadow {
					l.completeNames(caller)
					names = append(names, l.bucketNames...)
				}
			}
		}
	}
	return names
}

// enforcesATrial reports whether an edit gives an enforced limit a bucket that a trial has
// counted in. It then takes over the trial's usage, as it is meant to. A rule's bucket does not
// go by its limit's name, so a new limit that counts in the same way is that trial enforced.
func (t *trial) enforcesATrial(e edit) bool {
	before := t.rules.bucketsOf(false)
	return slices.ContainsFunc(t.rules.edited(e).bucketsOf(false), func(name string) bool {
		return slices.Contains(t.triedBuckets, name) && !slices.Contains(before, name)
	})
}

func (t *trial) ruleFile() string {
	if t.dropShadow {
		return t.rules.withoutShadow().String()
	}
	return t.rules.String()
}

func (t *trial) play(fleet Fleet, steps []step) {
	t.fleet = fleet
	fleet.Sleep(warmUp)
	t.began = time.Now()
	for i, step := range steps {
		t.step = i
		fleet.Sleep(step.wait)
		t.do(step.event, step.replica%t.setup.Replicas)
	}
}

// do leaves out looks, which answer no client.
func (t *trial) do(e event, replica int) {
	switch e := e.(type) {
	case callEvent:
		t.answered[e.number] = t.call(fmt.Sprint("call #", e.number), replica, e.call)
	case crowdEvent:
		// Held calls that wake in one instant are served in no order, so here they go one by one.
		for i, call := range e.calls {
			t.call("in a row,", (replica+i)%t.setup.Replicas, call)
		}
	case settleEvent:
		t.endStream(fmt.Sprint("settle #", e.number), replica, t.settlement(e))
	case reloadEvent:
		t.triedBuckets = append(t.triedBuckets, t.rules.bucketsOf(true)...)
		if t.enforcesATrial(e.edit) {
			return
		}
		t.log(replica, "and the others reload: %v", e.edit)
		t.rules = t.rules.edited(e.edit)
		t.fleet.Reload(t.ruleFile())
	case outageEvent:
		t.setOutage(e.on, replica)
	default:
		if !t.outage {
			t.administer(e, replica)
		}
	}
}

// administer does the events that need Redis to be there.
func (t *trial) administer(e event, replica int) {
	switch e := e.(type) {
	case recordEvent:
		t.log(replica, "sets %+v", e.record)
		t.fleet.SetRecord(replica, e.record)
		if t.setup.Replicas > 1 {
			// Until the change shows everywhere, a replica may answer by the record that any
			// earlier call had it read, even a call in shadow.
			t.fleet.Sleep(promisedLag)
		}
	case resetEvent:
		t.log(replica, "resets %v", e.call)
		t.fleet.Reset(replica, e.call)
	case liftEvent:
		t.log(replica, "lifts every ban")
		t.fleet.LiftBans(replica)
	case restartEvent:
		t.log(replica, "restarts")
		t.fleet.Restart(replica)
	case wipeEvent:
		if t.setup.Redis {
			t.log(replica, "and the others find Redis empty")
			t.fleet.WipeRedis()
			t.fleet.Sleep(warmUp)
		}
	}
}

func (t *trial) setOutage(on bool, replica int) {
	if !t.setup.Redis || on == t.outage {
		return
	}
	t.log(replica, "and the others have Redis: %v", !on)
	t.outage = on
	t.fleet.SetOutage(on)
	if !on {
		t.fleet.Sleep(recovery)
	}
}

func (t *trial) log(replica int, format string, args ...any) {
	text := timelineLine(time.Since(t.began), replica, fmt.Sprintf(format, args...))
	t.entries = append(t.entries, entry{step: t.step, text: text})
}

// call notes a call's code and how long it was held, which is all that its client can tell.
func (t *trial) call(what string, replica int, call Call) exchange {
	x := send(t.fleet.Call, replica, t.withoutRepricedOverrides(call))
	t.entries = append(t.entries, entry{
		step:    t.step,
		text:    timelineLine(x.sent.Sub(t.began), replica, x.describe(what)),
		outcome: fmt.Sprint(x.Err != nil, x.Denied, x.answered.Sub(x.sent)),
	})
	return x
}

// withoutRepricedOverrides takes the override off a descriptor whose node has only what is in
// shadow, and a cost. The cost must go when the limits do, and it would have priced the override.
func (t *trial) withoutRepricedOverrides(call Call) Call {
	enforced := t.rules.withoutShadow()
	call.Descriptors = slices.Clone(call.Descriptors)
	for i, d := range call.Descriptors {
		key := d.Entries[0].Key
		if node := t.rules.list(key); node != nil && t.rules.costOf(node) != enforced.costOf(enforced.list(key)) {
			call.Descriptors[i].Override = Override{}
		}
	}
	return call
}

// endStream sends what Envoy would when a stream is done. Envoy heeds no answer to that, so none is compared.
func (t *trial) endStream(what string, replica int, descriptors []Descriptor) {
	if len(descriptors) == 0 {
		t.log(replica, "has no receipt to %s", what)
		return
	}
	x := send(t.fleet.Call, replica, Call{Descriptors: descriptors, Timeout: time.Second})
	t.log(replica, "%s", x.describe(what))
}

// settlement leaves out any post-paid descriptor. Where no limit has issued a receipt, that
// would be an ordinary call, so the two plays would not be sending the same thing.
func (t *trial) settlement(e settleEvent) []Descriptor {
	e.postPaid = 0
	e.frees = e.frees && !e.short
	return e.descriptors(t.answered[e.number])
}
