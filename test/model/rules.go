package model

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The algorithms and actions, as rule files name them.
const (
	tokenBucket, leakyBucket   = "token_bucket", "leaky_bucket"
	fixedWindow, slidingWindow = "fixed_window", "sliding_window"
	slidingLog, estimated      = "sliding_log", "estimated"
	concurrent                 = "max_concurrent"

	deny, delay, degrade, flag, shadow = "deny", "delay", "degrade", "flag", "shadow"
)

// Every rule file has these two meters. Tokens are weighed by the entry op.
const (
	tokens, cash = "tokens", "cash"

	usualTokens, writeTokens, usualCash = 2, 5, 0.5
)

const (
	consumerKey, defaultPlan = "dev", "free"
	maxDelay                 = 700 * time.Millisecond
)

// rules are one rule file.
type rules struct {
	lists  []list
	learns bool // the meter tokens does, by op
}

// A list is the limits of a plan, or of the node that matches an entry's key.
type list struct {
	name          string
	isPlan        bool
	cost          float64
	shadow, quota bool
	limits        []limit
}

type limit struct {
	name string
	terms
	meter, per, replaces string
	action, onStoreError string
	always               bool
	maxWeight            float64
	ban                  banPolicy
	rise                 float64 // its max_acceleration
}

// terms are what a limit asks of its bucket.
type terms struct {
	algorithm     string
	period        time.Duration // or the lease
	amount, burst float64
	lacking       float64 // what a new bucket lacks of full
	stepped       bool
}

func (t terms) rate() float64 { return t.amount / t.period.Seconds() }

// resized keeps the burst in proportion, to the six places that amounts have.
func (t terms) resized(amount float64) terms {
	scale := func(units float64) float64 { return float64(int64(units*amount*1e6/t.amount+1e-6)) / 1e6 }
	t.amount, t.burst, t.lacking = amount, scale(t.burst), scale(t.burst)-scale(t.burst-t.lacking)
	return t
}

// holdingOneRequest leaves a new bucket what it had, unless that was all of it.
func (t terms) holdingOneRequest() terms {
	if t.lacking > 0 {
		t.lacking += 1 - t.burst
	}
	t.burst = 1
	return t
}

func (l limit) denies() bool { return l.action == deny || l.action == delay }

// isRate reports whether a call's override can be enforced as the limit is.
func (l limit) isRate() bool { return l.algorithm != concurrent && l.action != shadow }

// counting is the part of a bucket's name that says how it counts. Places outlast a change of lease.
func (l limit) counting() string {
	if l.algorithm == concurrent {
		return concurrent
	}
	return fmt.Sprintf("%s %v %s", l.algorithm, l.period, l.meter)
}

func (r rules) clone() rules {
	r.lists = slices.Clone(r.lists)
	for i := range r.lists {
		r.lists[i].limits = slices.Clone(r.lists[i].limits)
	}
	return r
}

// list returns nil if the rules have none of that name.
func (r rules) list(name string) *list {
	if i := slices.IndexFunc(r.lists, func(l list) bool { return l.name == name }); i >= 0 {
		return &r.lists[i]
	}
	return nil
}

func (r rules) appliesPlans(node *list) bool {
	return node.name == consumerKey && r.list(defaultPlan) != nil
}

// costOf is 1 for a node without limits, where a cost is an error.
func (r rules) costOf(node *list) float64 {
	if len(node.limits) == 0 && !r.appliesPlans(node) {
		return 1
	}
	return node.cost
}

// An edit puts a limit at a place in a list, in place of any of its name, or removes it.
type edit struct {
	list   string
	limit  limit
	place  int
	remove bool
}

func (r rules) edited(e edit) rules {
	r = r.clone()
	if l := r.list(e.list); l != nil {
		l.limits = slices.DeleteFunc(l.limits, func(old limit) bool { return old.name == e.limit.name })
		if !e.remove {
			l.limits = slices.Insert(l.limits, min(e.place, len(l.limits)), e.limit)
		}
	}
	return r
}

func (e edit) String() string {
	if e.remove {
		return fmt.Sprintf("%s loses %s", e.list, e.limit.name)
	}
	return fmt.Sprintf("%s has, at place %d, %v", e.list, e.place+1, e.limit)
}

// A phrase is text with optional parts.
type phrase struct{ strings.Builder }

func (p *phrase) addIf(wanted bool, format string, args ...any) {
	if wanted {
		fmt.Fprintf(p, format, args...)
	}
}

// String returns the file's YAML.
func (r rules) String() string {
	var file, plans, nodes phrase
	fmt.Fprintf(&file, "domain: %s\nmeters:\n  %s: {default: %v}\n", Domain, cash, usualCash)
	fmt.Fprintf(&file, "  %s: {default: %v, weights: [{match: {op: write}, weight: %v}, {match: {op: ping}, weight: skip}]", tokens, usualTokens, writeTokens)
	file.addIf(r.learns, ", learn: {by: [op]}")
	for _, l := range r.lists {
		if l.isPlan {
			fmt.Fprintf(&plans, "  %s:%s\n", l.name, l.limitsYAML())
			continue
		}
		fmt.Fprintf(&nodes, "  - key: %s\n", l.name)
		nodes.addIf(r.costOf(&l) != 1, "    cost: %v\n", l.cost)
		nodes.addIf(l.shadow, "    shadow_mode: true\n")
		nodes.addIf(l.quota, "    quota_mode: true\n")
		nodes.addIf(r.appliesPlans(&l), "    plan: {by: %s, default: %s}\n", consumerKey, defaultPlan)
		nodes.addIf(len(l.limits) > 0, "    rate_limits:%s\n", l.limitsYAML())
	}
	file.WriteString("}\n")
	file.addIf(plans.Len() > 0, "plans:\n%s", plans.String())
	file.addIf(nodes.Len() > 0, "descriptors:\n%s", nodes.String())
	return file.String()
}

func (l list) limitsYAML() string {
	var text phrase
	text.addIf(len(l.limits) == 0, " []")
	for _, each := range l.limits {
		fmt.Fprintf(&text, "\n      - %v", each)
	}
	return text.String()
}

func (l limit) responseYAML() string {
	var text phrase
	text.addIf(l.action == degrade, ", class: low")
	text.addIf(l.action == delay, ", max_delay: %v", maxDelay)
	b := l.ban
	text.addIf(b.after > 0, ", ban: {after: %d, within: %v, for: %v, factor: %v, max: %v}", b.after, b.within, b.first, b.factor, b.longest)
	return "{action: " + l.action + text.String() + "}"
}

func (l limit) String() string {
	var text phrase
	if l.algorithm == concurrent {
		fmt.Fprintf(&text, "{name: %s, max_concurrent: %v, lease: %v", l.name, l.amount, l.period)
	} else {
		fmt.Fprintf(&text, "{name: %s, requests_per_unit: %v, unit: second", l.name, l.amount)
		text.addIf(l.period > time.Second, ", unit_multiplier: %v", l.period.Seconds())
		text.addIf(l.algorithm == estimated, ", consistency: estimated")
		text.addIf(l.algorithm != estimated, ", algorithm: %s", l.algorithm)
	}
	text.addIf(l.burst != l.amount, ", burst: %v", l.burst)
	text.addIf(l.lacking > 0, ", initial: %.6f", l.burst-l.lacking)
	text.addIf(l.stepped, ", refill: interval")
	text.addIf(l.meter != "", ", meter: %s", l.meter)
	text.addIf(l.maxWeight > 0, ", max_weight: %v", l.maxWeight)
	text.addIf(l.per != "", ", per: [%s]", l.per)
	text.addIf(l.replaces != "", ", replaces: [{name: %s}]", l.replaces)
	text.addIf(l.always, ", charge: always")
	text.addIf(l.rise > 0, ", max_acceleration: {rate: %v, unit: second}", l.rise)
	text.addIf(l.action != deny || l.ban.after > 0, ", on_exceeded: %s", l.responseYAML())
	text.addIf(l.onStoreError != "", ", on_store_error: %s", l.onStoreError)
	return text.String() + "}"
}
