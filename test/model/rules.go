package model

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The ways of counting, as rule files name them. The last two are not values of the key
// algorithm, but each counts in a way of its own.
const (
	tokenBucket   = "token_bucket"
	leakyBucket   = "leaky_bucket"
	fixedWindow   = "fixed_window"
	slidingWindow = "sliding_window"
	slidingLog    = "sliding_log"
	estimated     = "estimated"
	concurrent    = "max_concurrent"
)

// The actions of on_exceeded.
const (
	deny    = "deny"
	delay   = "delay"
	degrade = "degrade"
	flag    = "flag"
	shadow  = "shadow"
)

const (
	// consumerKey is the key of the node that applies plans.
	consumerKey = "dev"
	// newRouteKey is that of a second node that joins the same plans, often in shadow mode.
	newRouteKey = "beta"
	// reportsKey is that of a third, whose hits are reported tokens.
	reportsKey = "spent"
	// tierKey is the entry that may name a consumer's plan. It has no node.
	tierKey     = "tier"
	defaultPlan = "free"
	// maxDelay is the max_delay of every limit that delays.
	maxDelay = 700 * time.Millisecond
)

// Every max_growth has this factor and window, since an edit can hand a bucket from one twin to another.
const (
	growthFactor = 2
	growthWindow = time.Second
)

// millionthsInUnit is the precision of amounts, which have six decimals.
const millionthsInUnit = 1e6

// rules are one rule file. Its nodes have no values and no children.
type rules struct {
	lists []list
	meters
	// history and fromTier are set if each node that applies plans has the keys history and from.
	history  bool
	fromTier bool
	// isAnyPlan is set while a reset goes through the plans that a call could have named. Their limits then replace none.
	isAnyPlan bool
}

// A list is the limits of a plan, or of the node that matches an entry's key.
type list struct {
	name   string // the plan's name, or the node's key
	isPlan bool
	limits []limit

	// Only a node has these.
	cost   float64
	shadow bool // shadow_mode
	quota  bool // quota_mode
	// planless is set if it would apply plans by its key, but has had them removed.
	planless bool
}

// A limit is one entry of rate_limits or of a plan. A field at zero is a key that it lacks.
type limit struct {
	name string
	terms
	meter        string
	per          string // the key whose value names its bucket
	replaces     string // the name of another limit
	action       string
	onStoreError string
	always       bool // charge: always
	maxWeight    float64
	growth       float64 // the factor of max_growth, from one growthWindow to the next
	ban          banPolicy
	rise         float64 // max_acceleration, in each riseUnit
}

// terms are what a limit asks of its bucket. Edits, plans and overrides can bring
// different terms to one bucket.
type terms struct {
	algorithm string
	period    time.Duration // or the lease, for max_concurrent
	amount    float64       // the units for each period, or the places
	burst     float64       // the most that the bucket holds
	lacking   float64       // what a new bucket lacks of full, which is burst less initial
	stepped   bool          // refill: interval
	// cycleDay is the day on which its months begin. Only a line of a plan's calendar month has one.
	cycleDay int
}

// rate is in units a second.
func (t terms) rate() float64 { return t.amount / t.period.Seconds() }

// refills reports whether the bucket regains its units, where a window's charges lapse.
func (t terms) refills() bool { return t.algorithm == tokenBucket || t.algorithm == leakyBucket }

// isRemembered reports whether a full bucket differs from a new one, so that the product must keep it.
func (t terms) isRemembered() bool { return t.lacking > 0 || t.stepped }

// resized gives the terms another amount. It keeps burst and initial in proportion,
// rounded down to the six decimals that amounts have.
func (t terms) resized(amount float64) terms {
	scale := func(units float64) float64 {
		const nudge = 1e-6 // keeps a float that is just under a whole number from losing one
		return float64(int64(units*amount*millionthsInUnit/t.amount+nudge)) / millionthsInUnit
	}
	resized := t
	resized.amount = amount
	resized.burst = scale(t.burst)
	resized.lacking = resized.burst - scale(t.burst-t.lacking)
	return resized
}

// holdingOneRequest raises the burst to one, by "Less than one request" in docs/algorithms.md.
// A new bucket that starts full still does. Any other starts with what it did before.
func (t terms) holdingOneRequest() terms {
	if t.lacking > 0 {
		t.lacking += 1 - t.burst
	}
	t.burst = 1
	return t
}

// denies reports whether the limit's action can end in a denial.
func (l limit) denies() bool { return l.action == deny || l.action == delay }

func (l limit) countsPlaces() bool { return l.algorithm == concurrent }

// isRate reports whether a call's override can be enforced as the limit is.
func (l limit) isRate() bool { return !l.countsPlaces() && l.action != shadow }

// counting is the part of a bucket's name that says how it counts. An edit that changes it
// starts a new bucket. The lease is not part of it, since places outlast a change of lease.
func (l limit) counting() string {
	if l.countsPlaces() {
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
	i := slices.IndexFunc(r.lists, func(l list) bool { return l.name == name })
	if i < 0 {
		return nil
	}
	return &r.lists[i]
}

func (r rules) appliesPlans(node *list) bool {
	namesConsumer := slices.Contains([]string{consumerKey, newRouteKey, reportsKey}, node.name)
	return namesConsumer && !node.planless && r.list(defaultPlan) != nil
}

func (r rules) keepsHistory() bool {
	return r.history && slices.ContainsFunc(r.lists, func(l list) bool { return r.appliesPlans(&l) })
}

// costOf is 1 for a node without limits, since the product refuses a cost there.
func (r rules) costOf(node *list) float64 {
	if len(node.limits) == 0 && !r.appliesPlans(node) {
		return 1
	}
	return node.cost
}

// An edit takes any limit of the same name out of a list, and then, unless it only
// removes, puts its own limit in at a position. If it has prices, it changes only those.
type edit struct {
	prices   prices
	list     string
	limit    limit
	position int
	remove   bool
}

// edited returns a copy of the rules with an edit made. Shrinking may have taken away the
// edit's list, or the limits before its position.
func (r rules) edited(e edit) rules {
	r = r.clone()
	if e.prices != (prices{}) {
		r.prices = e.prices
	}
	l := r.list(e.list)
	if l == nil {
		return r
	}
	l.limits = slices.DeleteFunc(l.limits, func(old limit) bool { return old.name == e.limit.name })
	if !e.remove {
		l.limits = slices.Insert(l.limits, min(e.position, len(l.limits)), e.limit)
	}
	return r
}

func (e edit) String() string {
	if e.list == "" {
		return fmt.Sprintf("a million now cost %+v", e.prices)
	}
	if e.remove {
		return fmt.Sprintf("%s loses %s", e.list, e.limit.name)
	}
	return fmt.Sprintf("%s has, at place %d, %v", e.list, e.position+1, e.limit)
}

// A textBuilder builds text with optional parts.
type textBuilder struct{ strings.Builder }

func (b *textBuilder) addIf(wanted bool, format string, args ...any) {
	if wanted {
		fmt.Fprintf(b, format, args...)
	}
}

// String returns the file's YAML.
func (r rules) String() string {
	var plans, nodes textBuilder
	for _, l := range r.lists {
		if l.isPlan {
			fmt.Fprintf(&plans, "  %s:%s\n", l.name, l.limitsYAML())
		} else {
			nodes.WriteString(r.nodeYAML(&l))
		}
	}
	var file textBuilder
	fmt.Fprintf(&file, "domain: %s\n", Domain)
	file.WriteString(r.yaml())
	file.addIf(plans.Len() > 0, "plans:\n%s", plans.String())
	file.addIf(nodes.Len() > 0, "descriptors:\n%s", nodes.String())
	return file.String()
}

func (r rules) nodeYAML(node *list) string {
	var text textBuilder
	fmt.Fprintf(&text, "  - key: %s\n", node.name)
	text.addIf(r.costOf(node) != 1, "    cost: %v\n", node.cost)
	text.addIf(node.shadow, "    shadow_mode: true\n")
	text.addIf(node.quota, "    quota_mode: true\n")
	text.addIf(node.name == reportsKey && r.appliesPlans(node), "    reports: %s\n", tokens)
	if r.appliesPlans(node) {
		fmt.Fprintf(&text, "    plan: {by: %s, default: %s", node.name, defaultPlan)
		text.addIf(r.fromTier, ", from: %s", tierKey)
		text.addIf(r.history, ", history: true")
		text.WriteString("}\n")
	}
	text.addIf(len(node.limits) > 0, "    rate_limits:%s\n", node.limitsYAML())
	return text.String()
}

func (l list) limitsYAML() string {
	var text textBuilder
	text.addIf(len(l.limits) == 0, " []")
	for _, each := range l.limits {
		fmt.Fprintf(&text, "\n      - %v", each)
	}
	return text.String()
}

func (l limit) responseYAML() string {
	var text textBuilder
	text.addIf(l.action == degrade, ", class: low")
	text.addIf(l.action == delay, ", max_delay: %v", maxDelay)
	text.addIf(l.ban.after > 0, ", ban: {after: %d, within: %v, for: %v, factor: %v, max: %v}",
		l.ban.after, l.ban.within, l.ban.first, l.ban.factor, l.ban.longest)
	return "{action: " + l.action + text.String() + "}"
}

// String returns the limit's YAML, on one line.
func (l limit) String() string {
	var text textBuilder
	switch {
	case l.countsPlaces():
		fmt.Fprintf(&text, "{name: %s, max_concurrent: %v, lease: %v", l.name, l.amount, l.period)
	case l.hasCalendar():
		unit := map[time.Duration]string{day: "day", month: "month"}[l.period]
		fmt.Fprintf(&text, "{name: %s, requests_per_unit: %v, unit: %s, calendar: %s", l.name, l.amount, unit, calendarZone)
	default:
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
	text.addIf(l.growth > 0, ", max_growth: {factor: %v, window: %v}", l.growth, growthWindow)
	text.addIf(l.per != "", ", per: [%s]", l.per)
	text.addIf(l.replaces != "", ", replaces: [{name: %s}]", l.replaces)
	text.addIf(l.always, ", charge: always")
	text.addIf(l.rise > 0, ", max_acceleration: {rate: %v, unit: second}", l.rise)
	text.addIf(l.action != deny || l.ban.after > 0, ", on_exceeded: %s", l.responseYAML())
	text.addIf(l.onStoreError != "", ", on_store_error: %s", l.onStoreError)
	return text.String() + "}"
}
