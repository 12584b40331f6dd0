package model

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// This file reads docs/rules.md and docs/plans.md: which limits apply to a call,
// and in which buckets they count.
//
// What is in shadow never counts in a bucket that a live limit, which is any other, reads.
//
// Twins are limits of one node that count in the same way, and so would have the same
// bucket. The strictest of them keeps that bucket, and each other has one by its position.

// A line is one limit applied to one descriptor.
type line struct {
	limit
	descriptor int    // its index in the call
	label      string // as in Check.Limit
	hits       int
	cost       float64
	refund     bool
	shadow     bool   // by its own action, or its node's shadow_mode
	quota      bool   // by its node's quota_mode
	group      string // its descriptor's entries, which those of one quota group share
	turn       int    // its descriptor, or the first of its quota group, whose members are charged together
	overridden bool   // it is the limit that the descriptor brought
	fromPlan   bool
	// besideLive is set if it is in shadow and counts apart from a limit that is not, whose usage
	// it adds to its own. So it may be exceeded, and yet be charged, whatever its own bucket holds.
	besideLive bool
	// teaches is false if it is in shadow, on a meter that a live limit uses.
	teaches bool
	// bucketNames has a second if the limit is the strictest of its twins but not the first.
	bucketNames []string
	// guardName is that of its guard, if it has one.
	guardName string
	// displaced is set if it is the first of its twins but not the strictest.
	displaced bool

	// The ledger fills these in.
	buckets []*bucket
	guard   *guard
	said    Check
}

// enforced reports whether the line denies the call if it is exceeded.
func (l *line) enforced() bool { return l.denies() && !l.shadow }

func (l *line) sharesBucketWith(other *line) bool {
	return slices.ContainsFunc(l.buckets, func(b *bucket) bool { return slices.Contains(other.buckets, b) })
}

func (l *line) String() string {
	return fmt.Sprintf("%s (%v in %v) of descriptor %d", l.label, l.amount, l.period, l.descriptor+1)
}

// find returns the value of an entry in one descriptor, or else in the first that has it.
func (c Call) find(key string, descriptor int) (value string, ok bool) {
	for _, d := range append([]Descriptor{c.Descriptors[descriptor]}, c.Descriptors...) {
		if d.Entries[0].Key == key {
			return d.Entries[0].Value, true
		}
	}
	return "", false
}

// linesOf lists the limits that apply to a call, in the order that the product checks them.
// keepSkipped also lists those whose meter skips the call, as a look does.
func (r rules) linesOf(call Call, records map[string]Record, keepSkipped bool) (lines []*line) {
	_, skipped := call.tokenWeight()
	for i, d := range call.Descriptors {
		for _, l := range r.descriptorLines(d, call, records) {
			// Only the limits on the reported meter apply, and those on one that is priced by it.
			if call.isReport() && l.meter != tokens && l.meter != usd {
				continue
			}
			if l.meter == tokens && skipped && !keepSkipped {
				continue
			}
			perValue, found := call.find(l.per, i)
			if l.per != "" && !found {
				continue
			}
			l.descriptor = i
			l.group = fmt.Sprint(d.Entries)
			l.turn = i
			first := slices.IndexFunc(lines, func(other *line) bool { return other.quota && other.group == l.group })
			if l.quota && first >= 0 {
				l.turn = lines[first].turn
			}
			l.completeNames(perValue)
			lines = append(lines, l)
		}
	}
	lines = withoutReplaced(lines)
	// A refund frees no place. Such a limit has still replaced others, above.
	lines = slices.DeleteFunc(lines, func(l *line) bool { return l.countsPlaces() && l.refund })
	for _, l := range lines {
		// A descriptor that has only limits in shadow is no alternative.
		isLiveBeside := func(other *line) bool { return other.descriptor == l.descriptor && !other.shadow }
		l.quota = l.quota && slices.ContainsFunc(lines, isLiveBeside)
	}
	separateAmounts(lines)
	return lines
}

// hasLiveNamesake reports whether a live limit has its buckets by the name that a line's has.
func (r rules) hasLiveNamesake(l *line) bool {
	return r.hasLive(func(other limit, inPlan bool) bool {
		bothHavePer := l.per != "" && other.per != ""
		return other.name == l.name && inPlan == l.fromPlan && (inPlan || bothHavePer)
	})
}

// hasLive reports whether any live limit of the rules is wanted.
func (r rules) hasLive(wanted func(l limit, inPlan bool) bool) bool {
	plansAreLive := false
	for i := range r.lists {
		node := &r.lists[i]
		plansAreLive = plansAreLive || (!node.isPlan && !node.shadow && r.appliesPlans(node))
	}
	return slices.ContainsFunc(r.lists, func(other list) bool {
		if other.shadow || (other.isPlan && !plansAreLive) {
			return false
		}
		return slices.ContainsFunc(other.limits, func(l limit) bool { return l.action != shadow && wanted(l, other.isPlan) })
	})
}

// descriptorLines returns the lines of one descriptor: its node's, and then its plans'.
func (r rules) descriptorLines(d Descriptor, call Call, records map[string]Record) []*line {
	hasOverride := d.Override.Amount != 0
	node := r.list(d.Entries[0].Key)
	if node == nil {
		if !hasOverride {
			return nil
		}
		node = &list{} // an override applies even where no rule does
	}
	lines := append(node.linesOf(d), r.planLinesOf(node, d, call, records)...)
	for _, l := range lines {
		l.hits = d.Hits
		l.refund = d.Refund
		l.cost = r.costOf(node)
		l.shadow = l.action == shadow || (node.shadow && !l.overridden)
		l.quota = node.quota && !hasOverride
		// A limit that is only being tried out must not fail a call.
		if l.shadow && l.onStoreError == "error" {
			l.onStoreError = "allow"
		}
		l.teaches = !l.shadow || !r.hasLive(func(other limit, _ bool) bool { return other.meter == l.meter })
		if l.shadow && r.hasLiveNamesake(l) {
			l.besideLive = true
			l.bucketNames[0] += " in shadow"
		}
		// A call takes one place, whatever its hits and cost.
		if l.countsPlaces() {
			l.hits = min(l.hits, 1)
			l.cost = 1
		}
		countsRequests := l.meter == "" && (l.cost == 1 || (l.fromPlan && l.cost > 1))
		if countsRequests && l.amount > 0 && l.burst < 1 {
			l.terms = l.holdingOneRequest()
		}
	}
	return lines
}

// completeNames adds to the names of a line's buckets, which so far say only whose they
// are, how they count and the value of any per. It also names the guard.
func (l *line) completeNames(perValue string) {
	for i := range l.bucketNames {
		l.bucketNames[i] += " " + l.counting()
		if l.per != "" {
			l.bucketNames[i] += fmt.Sprintf(" %s=%s", l.per, perValue)
		}
	}
	if l.rise > 0 && !l.refund {
		l.guardName = l.bucketNames[0] + " guard"
	}
}

// linesOf returns the lines of a node's own limits. An override stands in for all of them
// but those on requests in flight.
func (node *list) linesOf(d Descriptor) (lines []*line) {
	// A limit with per has its buckets by its name, whichever node it is in.
	subject := func(l limit) string {
		if l.per != "" {
			return l.name
		}
		return d.Entries[0].Key + "=" + d.Entries[0].Value
	}
	hasOverride := d.Override.Amount > 0
	if hasOverride {
		l := node.overriddenBy(d.Override)
		name := subject(l)
		if node.hasTrialInBucketOf(l) {
			name += " in the call"
		}
		lines = append(lines, &line{
			limit:       l,
			label:       "override",
			overridden:  true,
			bucketNames: []string{name},
		})
	}
	for _, l := range node.limits {
		if hasOverride && !l.countsPlaces() {
			continue
		}
		position, strictest := node.positionAmongTwins(l)
		each := &line{limit: l, label: l.name, displaced: position == 1 && !strictest}
		if strictest {
			each.bucketNames = append(each.bucketNames, subject(l))
		}
		if !strictest || node.followsLiveTwin(l) {
			each.bucketNames = append(each.bucketNames, fmt.Sprint(subject(l), " twin ", position))
		}
		lines = append(lines, each)
	}
	return lines
}

// hasTrialInBucketOf reports whether a limit in shadow has the bucket that an override would.
func (node *list) hasTrialInBucketOf(override limit) bool {
	return override.per == "" && slices.ContainsFunc(node.limits, func(l limit) bool {
		_, strictest := node.positionAmongTwins(l)
		inShadow := node.shadow || l.action == shadow
		return inShadow && strictest && l.per == "" && l.counting() == override.counting()
	})
}

// followsLiveTwin reports whether a twin without action: shadow is listed before a limit.
func (node *list) followsLiveTwin(l limit) bool {
	earlier := node.limits[:slices.Index(node.limits, l)]
	return l.per == "" && slices.ContainsFunc(earlier, func(other limit) bool {
		return other.per == "" && other.counting() == l.counting() && other.action != shadow
	})
}

// overriddenBy returns the limit that a descriptor's override amounts to. It has the override's
// numbers, and is otherwise like the node's first rate that denies, or else its first rate.
func (node *list) overriddenBy(o Override) limit {
	l := limit{terms: terms{algorithm: tokenBucket}, action: deny}
	rates := filter(node.limits, limit.isRate)
	if len(rates) > 0 && !node.shadow {
		l = rates[max(slices.IndexFunc(rates, limit.denies), 0)]
	}
	amount := float64(o.Amount)
	if l.lacking > 0 {
		// An initial grows with a higher amount, and does not shrink with a lower one.
		scaled := l.resized(amount)
		initial := max(l.burst-l.lacking, scaled.burst-scaled.lacking)
		l.lacking = max(amount-initial, 0)
	}
	l.amount = amount
	l.burst = amount
	l.period = time.Duration(o.Seconds) * time.Second
	l.replaces = ""
	if l.algorithm == estimated && l.period < shortestEstimated {
		l.algorithm = slidingWindow
	}
	return l
}

// positionAmongTwins counts from 1. A limit without twins is the first and the strictest.
func (node *list) positionAmongTwins(l limit) (position int, strictest bool) {
	if l.per != "" {
		return 1, true
	}
	twins := filter(node.limits, func(other limit) bool { return other.per == "" && other.counting() == l.counting() })
	// The harsher action is the stricter, and then the lower amount. To deny and to delay are both 0.
	leniency := map[string]int{degrade: 1, flag: 2, shadow: 3}
	strictestTwin := slices.MinFunc(twins, func(a, b limit) int {
		return cmp.Or(leniency[a.action]-leniency[b.action], cmp.Compare(a.amount, b.amount))
	})
	return slices.Index(twins, l) + 1, l == strictestTwin
}

// planLinesOf returns the lines of the consumer's plan, and then those of its group's. Their
// buckets go by the limit's name and not by the plan's, so usage outlasts a change of plan.
func (r rules) planLinesOf(node *list, d Descriptor, call Call, records map[string]Record) (lines []*line) {
	if !r.appliesPlans(node) {
		return nil
	}
	add := func(l limit, holder, id string, cycleDay int) {
		if l.period == month {
			l.cycleDay = cmp.Or(cycleDay, 1)
		}
		lines = append(lines, &line{
			limit:       l,
			label:       holder + " " + l.name,
			fromPlan:    true,
			bucketNames: []string{id + "'s " + l.name},
		})
	}
	id := d.Entries[0].Value
	consumer := records[id]
	group := records[consumer.Group]
	for _, l := range r.planOf(consumer, call).limits {
		if amount, ok := consumer.Overrides[l.name]; ok {
			l.terms = l.resized(amount)
		}
		if r.isAnyPlan && r.list(consumer.Plan) == nil {
			l.replaces = ""
		}
		if l.per == node.name {
			l.per = "" // the bucket is the consumer's already
		}
		add(l, "consumer", id, cmp.Or(consumer.CycleDay, group.CycleDay))
	}
	// A group has no default plan.
	if groupPlan := r.list(group.Plan); groupPlan != nil {
		for _, l := range groupPlan.limits {
			add(l, "group", consumer.Group, group.CycleDay)
		}
	}
	return lines
}

// planOf returns the first plan that is in the rules: the record's, the one that the call names, or the default.
func (r rules) planOf(consumer Record, call Call) *list {
	var named *list
	if tier, ok := call.find(tierKey, 0); ok && r.fromTier {
		named = r.list(tier)
	}
	return cmp.Or(r.list(consumer.Plan), named, r.list(defaultPlan))
}

// withoutReplaced follows each chain of replaces from a limit that nothing replaces, and
// drops the rest of the chain. So limits that only replace each other all stay.
func withoutReplaced(lines []*line) []*line {
	// An override keeps the name of the limit that it is like, but cannot be replaced.
	among := func(names map[string]bool, l *line) bool { return names[l.name] && !l.overridden }
	named := map[string]bool{}
	for _, l := range lines {
		if l.shadow {
			l.replaces = ""
		}
		named[l.replaces] = true
	}
	dropped := map[string]bool{}
	// Each round follows every chain at least one link further, and none is longer than the list.
	for range lines {
		for _, l := range lines {
			if !among(named, l) || among(dropped, l) {
				dropped[l.replaces] = true
			}
		}
	}
	return slices.DeleteFunc(lines, func(l *line) bool { return among(dropped, l) })
}

// A bucketUse is a bucket or a guard, and the way in which a line uses it.
type bucketUse struct {
	name   string
	probe  bool
	refund bool
}

// A strictness is compared number by number, and the lower is the stricter.
type strictness [3]float64

// A claim is one line's wish to count in a bucket or a guard.
type claim struct {
	name       *string // the line's own copy, which changes if a stricter claim keeps the bucket
	use        bucketUse
	strictness strictness
}

func (l *line) claims() (claims []claim) {
	leniency := 1.0
	if l.enforced() {
		leniency = 0
	}
	for i, name := range l.bucketNames {
		claims = append(claims, claim{
			name:       &l.bucketNames[i],
			use:        bucketUse{name: name, probe: l.hits == 0, refund: l.refund},
			strictness: strictness{leniency, l.amount, l.burst},
		})
	}
	if l.guardName != "" {
		claims = append(claims, claim{
			name:       &l.guardName,
			use:        bucketUse{name: l.guardName, probe: l.hits == 0},
			strictness: strictness{leniency, l.rise},
		})
	}
	return claims
}

// separateAmounts counts apart the amounts that one call brings to one bucket. The
// strictest keeps it, and each other gets a bucket by its rank. Charges, probes and
// refunds do not displace each other.
func separateAmounts(lines []*line) {
	var claims []claim
	for _, l := range lines {
		claims = append(claims, l.claims()...)
	}
	ranked := map[bucketUse][]strictness{}
	for _, c := range claims {
		if !slices.Contains(ranked[c.use], c.strictness) {
			ranked[c.use] = append(ranked[c.use], c.strictness)
			slices.SortFunc(ranked[c.use], func(a, b strictness) int { return slices.Compare(a[:], b[:]) })
		}
	}
	for _, c := range claims {
		if rank := slices.Index(ranked[c.use], c.strictness); rank > 0 {
			*c.name += fmt.Sprint(" rank ", rank+1)
		}
	}
}
