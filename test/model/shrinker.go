package model

import "slices"

// Shrink takes parts out of a scenario for as long as it has a fault of the same
// kind, and returns the fault of what is left. play starts a new fleet each time.
func Shrink(s Scenario, fault *Fault, play func(Scenario) *Fault) *Fault {
	k := shrinker{s, fault, play}
	k.best.steps = s.steps[:fault.step+1]
	for before := (*Fault)(nil); before != k.fault; {
		before = k.fault
		k.dropSteps()
		k.simplifyRules()
		k.simplifySteps()
		k.simplifySetup()
	}
	return k.fault
}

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
	k.best, k.fault = s, fault
	return true
}

// dropSteps tries each run of steps with and without the time that it took.
func (k *shrinker) dropSteps() {
	for size := len(k.best.steps) / 2; size > 0; size /= 2 {
		for from := 0; from+size < len(k.best.steps); {
			drop := func(s *Scenario) { s.steps = slices.Delete(s.steps, from, from+size) }
			keepTime := func(s *Scenario) {
				for _, dropped := range s.steps[from : from+size] {
					s.steps[from+size].wait += dropped.wait
				}
				drop(s)
			}
			if !k.try(keepTime) && !k.try(drop) {
				from += size
			}
		}
	}
}

func (k *shrinker) simplifySetup() {
	if k.best.ShadowMode {
		k.try(func(s *Scenario) { s.ShadowMode = false })
	}
	if k.best.Replicas > 1 {
		k.try(func(s *Scenario) { s.Replicas-- })
	}
	if k.best.Redis {
		k.try(func(s *Scenario) { s.Redis, s.Replicas = false, 1 })
	}
}

// plainer takes one feature each off a limit.
var plainer = []func(*limit){
	func(l *limit) { l.burst, l.lacking = l.amount, 0 },
	func(l *limit) { l.lacking = 0 },
	func(l *limit) { l.stepped = false },
	func(l *limit) { l.meter = "" },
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

func (k *shrinker) simplifyLimit(i, j int) {
	for _, simplify := range plainer {
		l := k.best.rules.lists[i].limits[j]
		if simplify(&l); l != k.best.rules.lists[i].limits[j] {
			k.try(func(s *Scenario) { s.rules.lists[i].limits[j] = l })
		}
	}
}

func (k *shrinker) simplifySteps() {
	for i := 0; i < len(k.best.steps); i++ {
		for _, simpler := range k.best.steps[i].simpler() {
			if k.try(func(s *Scenario) { s.steps[i] = simpler }) {
				i-- // it may get simpler still
				break
			}
		}
	}
}

func (s step) simpler() (steps []step) {
	add := func(e event) { steps = append(steps, step{s.wait, s.replica, e}) }
	switch e := s.event.(type) {
	case callEvent:
		for _, call := range e.call.simpler() {
			add(callEvent{e.number, call})
		}
	case lookEvent:
		for _, call := range e.call.simpler() {
			add(lookEvent{call})
		}
	case crowdEvent:
		for i := range e.calls {
			add(crowdEvent{without(e.calls, i)})
		}
	case settleEvent:
		if e.postPaid > 0 {
			e.postPaid = 0
			add(e)
		}
	}
	if s.wait > 0 {
		steps = append(steps, step{0, s.replica, s.event})
	}
	return steps
}

func (c Call) simpler() (calls []Call) {
	for i, d := range c.Descriptors {
		if len(c.Descriptors) > 1 {
			calls = append(calls, Call{without(c.Descriptors, i), c.Timeout})
		}
		if d.Override.Amount > 0 {
			calls = append(calls, Call{slices.Clone(c.Descriptors), c.Timeout})
			calls[len(calls)-1].Descriptors[i].Override = Override{}
		}
	}
	return calls
}

func without[T any](items []T, i int) []T { return slices.Delete(slices.Clone(items), i, i+1) }
