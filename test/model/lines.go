package model

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// This file reads docs/rules.md and docs/plans.md: which limits apply to a call,
// and in which buckets they count.

// A line is one limit applied to one descriptor.
type line struct {
	limit
	descriptor int
	label      string
	hits       int
	cost       float64
	refund     bool
	shadow     bool
	quota      bool
	overridden bool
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

func (l *line) enforced() bool { return l.denies() && !l.shadow }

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

// tokenWeight returns what the meter's weights make of a call, unless they skip it.
func (c Call) tokenWeight() (weight float64, skipped bool) {
	has := func(op string) bool {
		return slices.ContainsFunc(c.Descriptors, func(d Descriptor) bool { return d.Entries[0] == Entry{"op", op} })
	}
	if has("write") {
		return writeTokens, false
	}
	return usualTokens, has("ping")
}

// linesOf lists the limits that apply to a call. keepSkipped is for a look.
func (r rules) linesOf(c Call, records map[string]Record, keepSkipped bool) (lines []*line) {
	_, skipped := c.tokenWeight()
	for i, d := range c.Descriptors {
		node := r.list(d.Entries[0].Key)
		if node == nil && d.Override.Amount == 0 {
			continue
		}
		node = cmp.Or(node, &list{})
		own := d.Override.Amount == 0
		nodeLines := node.linesOf(d)
		for place, l := range append(nodeLines, r.planLinesOf(node, d, records)...) {
			l.descriptor, l.hits, l.refund = i, d.Hits, d.Refund
			l.cost, l.shadow, l.quota = r.costOf(node), l.action == shadow || node.shadow && !l.overridden, node.quota && own
			if l.action == shadow && l.onStoreError == "error" {
				l.onStoreError = "allow"
			}
			if l.countsPlaces() {
				l.hits, l.cost = min(l.hits, 1), 1
			}
			if ofPlan := place >= len(nodeLines); l.meter == "" && l.burst < 1 && (l.cost == 1 || ofPlan && l.cost > 1) {
				l.terms = l.holdingOneRequest()
			}
			value, found := c.find(l.per, i)
			if l.per != "" && !found || l.meter == tokens && skipped && !keepSkipped {
				continue
			}
			for j := range l.bucketNames {
				l.bucketNames[j] += " " + l.counting()
				if l.per != "" {
					l.bucketNames[j] += fmt.Sprintf(" %s=%s", l.per, value)
				}
			}
			if l.rise > 0 && !l.refund {
				l.guardName = l.bucketNames[0] + " guard"
			}
			lines = append(lines, l)
		}
	}
	lines = slices.DeleteFunc(withoutReplaced(lines), func(l *line) bool { return l.countsPlaces() && l.refund })
	separateAmounts(lines)
	return lines
}

func (node *list) linesOf(d Descriptor) (lines []*line) {
	subject := func(l limit) string {
		if l.per != "" {
			return l.name
		}
		return d.Entries[0].Key + "=" + d.Entries[0].Value
	}
	if d.Override.Amount > 0 {
		l := node.overriddenBy(d.Override)
		lines = []*line{{limit: l, label: "override", overridden: true, bucketNames: []string{subject(l)}}}
	}
	for _, l := range node.limits {
		if d.Override.Amount > 0 && l.algorithm != concurrent {
			continue
		}
		each := &line{limit: l, label: l.name}
		place, strictest := node.placeAmongTwins(l)
		if strictest {
			each.bucketNames = append(each.bucketNames, subject(l))
		}
		if each.displaced = place == 1 && !strictest; place > 1 || !strictest {
			each.bucketNames = append(each.bucketNames, fmt.Sprint(subject(l), " twin ", place))
		}
		lines = append(lines, each)
	}
	return lines
}

func (node *list) overriddenBy(o Override) limit {
	l := limit{terms: terms{algorithm: tokenBucket}, action: deny}
	if rates := slices.DeleteFunc(slices.Clone(node.limits), func(l limit) bool { return !l.isRate() }); len(rates) > 0 {
		l = rates[max(slices.IndexFunc(rates, limit.denies), 0)]
	}
	l.amount, l.burst, l.lacking = float64(o.Amount), float64(o.Amount), 0
	l.period, l.replaces = time.Duration(o.Seconds)*time.Second, ""
	if l.algorithm == estimated && l.period < shortestEstimated {
		l.algorithm = slidingWindow
	}
	return l
}

func (node *list) placeAmongTwins(l limit) (place int, strictest bool) {
	if l.per != "" {
		return 1, true
	}
	twins := slices.DeleteFunc(slices.Clone(node.limits), func(other limit) bool {
		return other.per != "" || other.counting() != l.counting()
	})
	leniency := map[string]int{degrade: 1, flag: 2, shadow: 3}
	return slices.Index(twins, l) + 1, l == slices.MinFunc(twins, func(a, b limit) int {
		return cmp.Or(leniency[a.action]-leniency[b.action], cmp.Compare(a.amount, b.amount))
	})
}

func (r rules) planLinesOf(node *list, d Descriptor, records map[string]Record) (lines []*line) {
	if !r.appliesPlans(node) {
		return nil
	}
	add := func(l limit, holder, id string) {
		lines = append(lines, &line{limit: l, label: holder + " " + l.name, bucketNames: []string{id + "'s " + l.name}})
	}
	id := d.Entries[0].Value
	consumer := records[id]
	for _, l := range cmp.Or(r.list(consumer.Plan), r.list(defaultPlan)).limits {
		if amount, ok := consumer.Overrides[l.name]; ok {
			l.terms = l.resized(amount)
		}
		if l.per == consumerKey {
			l.per = "" // the bucket is the consumer's already
		}
		add(l, "consumer", id)
	}
	for _, l := range cmp.Or(r.list(records[consumer.Group].Plan), &list{}).limits {
		add(l, "group", consumer.Group)
	}
	return lines
}

// withoutReplaced follows each chain of replaces from a limit that nothing replaces.
func withoutReplaced(lines []*line) []*line {
	among := func(names map[string]bool, l *line) bool { return names[l.name] && !l.overridden }
	named, dropped := map[string]bool{}, map[string]bool{}
	for _, l := range lines {
		if l.action == shadow {
			l.replaces = ""
		}
		named[l.replaces] = true
	}
	for range lines {
		for _, l := range lines {
			if !among(named, l) || among(dropped, l) {
				dropped[l.replaces] = true
			}
		}
	}
	return slices.DeleteFunc(lines, func(l *line) bool { return among(dropped, l) })
}

// separateAmounts counts apart the amounts that one call brings to one bucket. The
// strictest keeps it. Charges, probes and refunds do not displace each other.
func separateAmounts(lines []*line) {
	type use struct {
		bucket         string
		probes, refund bool
	}
	type strictness [3]float64
	type claim struct {
		name *string
		use
		strictness
	}
	var claims []claim
	for _, l := range lines {
		leniency := 1.0
		if l.enforced() {
			leniency = 0
		}
		for i, name := range l.bucketNames {
			claims = append(claims, claim{&l.bucketNames[i], use{name, l.hits == 0, l.refund}, strictness{leniency, l.amount, l.burst}})
		}
		if l.guardName != "" {
			claims = append(claims, claim{&l.guardName, use{l.guardName, l.hits == 0, false}, strictness{leniency, l.rise}})
		}
	}
	rivals := map[use][]strictness{}
	for _, c := range claims {
		if !slices.Contains(rivals[c.use], c.strictness) {
			rivals[c.use] = append(rivals[c.use], c.strictness)
			slices.SortFunc(rivals[c.use], func(a, b strictness) int { return slices.Compare(a[:], b[:]) })
		}
	}
	for _, c := range claims {
		if rank := slices.Index(rivals[c.use], c.strictness); rank > 0 {
			*c.name += fmt.Sprint(" rank ", rank+1)
		}
	}
}
