package model

import "slices"

// Shrink takes parts out of a scenario for as long as it has a fault of the same
// kind, and returns the fault of what is left. play must start a new fleet each time.
func Shrink(s Scenario, fault *Fault, play func(Scenario) *Fault) *Fault {
	s.steps = s.steps[:fault.step+1]
	k := shrinker{best: s, fault: fault, play: play}
	// One simplification can make another possible, so it goes on until a round finds none.
	for {
		before := k.fault
		k.dropSteps()
		k.simplifyRules()
		k.simplifySteps()
		k.simplifySetup()
		if k.fault == before {
			return k.fault
		}
	}
}

// A shrinker has the smallest scenario found so far, which ends at its fault.
type shrinker struct {
	best  Scenario
	fault *Fault
	play  func(Scenario) *Fault
}

// try keeps a change if the fault survives it.
func (k *shrinker) try(change func(*Scenario)) bool {
	s := k.best.clone()
	change(&s)
	fault := k.play(s)
	if fault == nil || fault.Kind != k.fault.Kind {
		return false
	}
	s.steps = s.steps[:fault.step+1]
	k.best = s
	k.fault = fault
	return true
}

// dropSteps tries to drop runs of steps, the long ones first. The last step stays, since it has the fault.
func (k *shrinker) dropSteps() {
	for size := len(k.best.steps) / 2; size > 0; size /= 2 {
		from := 0
		for from+size < len(k.best.steps) {
			// After a drop, the next run begins at the same index.
			if !k.tryDropping(from, from+size) {
				from += size
			}
		}
	}
}

// tryDropping drops a run of steps. It first tries to keep the time that they took, since
// the fault may need a window to turn or a bucket to refill.
func (k *shrinker) tryDropping(from, to int) bool {
	drop := func(s *Scenario) { s.steps = slices.Delete(s.steps, from, to) }
	dropButKeepTime := func(s *Scenario) {
		for _, dropped := range s.steps[from:to] {
			s.steps[to].wait += dropped.wait
		}
		drop(s)
	}
	if k.try(dropButKeepTime) {
		return true
	}
	return k.try(drop)
}

func (k *shrinker) simplifySetup() {
	if k.best.ShadowMode {
		k.try(func(s *Scenario) { s.ShadowMode = false })
	}
	if k.best.Replicas > 1 {
		k.try(func(s *Scenario) { s.Replicas-- })
	}
	if k.best.Redis {
		k.try(func(s *Scenario) {
			s.Redis = false
			s.Replicas = 1
		})
	}
}

// Each of the limitSimplifiers takes one feature off a limit.
var limitSimplifiers = []func(*limit){
	func(l *limit) {
		l.burst = l.amount
		l.lacking = 0
	},
	func(l *limit) { l.lacking = 0 },
	func(l *limit) { l.stepped = false },
	func(l *limit) { l.growth = 0 },
	func(l *limit) {
		l.meter = ""
		l.growth = 0
	},
	func(l *limit) { l.maxWeight = 0 },
	func(l *limit) { l.per = "" },
	func(l *limit) { l.replaces = "" },
	func(l *limit) { l.always = false },
	func(l *limit) { l.ban = banPolicy{} },
	func(l *limit) { l.rise = 0 },
	func(l *limit) { l.action = deny },
	func(l *limit) { l.onStoreError = "" },
}

func (k *shrinker) simplifyRules() {
	if k.best.rules.learns {
		k.try(func(s *Scenario) { s.rules.learns = false })
	}
	if k.best.rules.history {
		k.try(func(s *Scenario) { s.rules.history = false })
	}
	if k.best.rules.fromTier {
		k.try(func(s *Scenario) { s.rules.fromTier = false })
	}
	// Going backwards keeps the indexes of what is still to be tried.
	for i, l := range slices.Backward(k.best.rules.lists) {
		if k.try(func(s *Scenario) { s.rules.lists = slices.Delete(s.rules.lists, i, i+1) }) {
			continue
		}
		if !l.isPlan && (l.cost != 1 || l.shadow || l.quota) {
			k.try(func(s *Scenario) { s.rules.lists[i] = list{name: l.name, cost: 1, limits: s.rules.lists[i].limits} })
		}
		for j := range slices.Backward(l.limits) {
			if !k.try(func(s *Scenario) { s.rules.lists[i].limits = slices.Delete(s.rules.lists[i].limits, j, j+1) }) {
				k.simplifyLimit(i, j)
			}
		}
	}
}

func (k *shrinker) simplifyLimit(listIndex, limitIndex int) {
	for _, simplify := range limitSimplifiers {
		current := k.best.rules.lists[listIndex].limits[limitIndex]
		simpler := current
		simplify(&simpler)
		if simpler != current {
			k.try(func(s *Scenario) { s.rules.lists[listIndex].limits[limitIndex] = simpler })
		}
	}
}

func (k *shrinker) simplifySteps() {
	// A step that has got simpler may get simpler still, so it is tried again. The timeline
	// can also get shorter, if the fault comes sooner.
	i := 0
	for i < len(k.best.steps) {
		if !k.simplifyStep(i) {
			i++
		}
	}
}

// simplifyStep reports whether it has found a simpler form of a step that keeps the fault.
func (k *shrinker) simplifyStep(i int) bool {
	for _, simpler := range k.best.steps[i].simpler() {
		if k.try(func(s *Scenario) { s.steps[i] = simpler }) {
			return true
		}
	}
	return false
}

// simpler returns the steps that are this one with one thing taken away.
func (s step) simpler() (steps []step) {
	add := func(e event) { steps = append(steps, step{wait: s.wait, replica: s.replica, event: e}) }
	switch e := s.event.(type) {
	case callEvent:
		for _, call := range e.call.simpler() {
			add(callEvent{number: e.number, call: call})
		}
	case lookEvent:
		for _, call := range e.call.simpler() {
			add(lookEvent{call})
		}
	case crowdEvent:
		for i := range e.calls {
			add(crowdEvent{calls: without(e.calls, i), deploys: e.deploys})
		}
		if e.deploys {
			add(crowdEvent{calls: e.calls})
		}
	case resetEvent:
		for _, call := range e.call.simpler() {
			add(resetEvent{call})
		}
	case settleEvent:
		if len(e.amounts) > 1 {
			for i := range e.amounts {
				add(settleEvent{number: e.number, amounts: without(e.amounts, i), frees: e.frees, postPaid: e.postPaid})
			}
		}
		if e.postPaid > 0 {
			e.postPaid = 0
			add(e)
		}
	}
	if s.wait > 0 {
		steps = append(steps, step{replica: s.replica, event: s.event})
	}
	return steps
}

// simpler returns the calls that are this one without a descriptor, an override or its hang-up.
func (c Call) simpler() (calls []Call) {
	add := func(descriptors []Descriptor) {
		changed := c
		changed.Descriptors = descriptors
		calls = append(calls, changed)
	}
	for i, d := range c.Descriptors {
		if len(c.Descriptors) > 1 {
			add(without(c.Descriptors, i))
		}
		if d.Override.Amount > 0 {
			descriptors := slices.Clone(c.Descriptors)
			descriptors[i].Override = Override{}
			add(descriptors)
		}
	}
	if c.HangsUp {
		calls = append(calls, Call{Descriptors: c.Descriptors, Timeout: c.Timeout})
	}
	return calls
}

func without[T any](items []T, i int) []T { return slices.Delete(slices.Clone(items), i, i+1) }
