package envoygen

import (
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A call is what one rate limit filter asks the service: all the descriptors of one domain.
// It follows from the rules alone.
//
// A descriptor gets only the limits of the rule that its last entry matches. So there is one
// for each list of keys that leads to a limit, and every request sends them all. Which value
// meets which rule is left to the service, so adding a value needs no new config.
type call struct {
	domain *config.Domain
	// readStage is where the filters go that read its entries.
	readStage   Stage
	descriptors []*descriptor
	// uses says what each key is read for.
	uses map[string]use
	// sought holds the keys that per, plans and meters read, which may be in any descriptor.
	sought map[string]bool
	// planKeys holds those that name a plan.
	planKeys []string
	// meters holds, by name, those that its receipt can settle, with the parts of any that has prices.
	meters []*config.Meter
	// limits holds each limit that can apply, once.
	limits []*config.Limit

	// unreachable holds the rules whose value no request has. leftOut holds those with reports
	// whose buckets another rule charges already.
	unreachable, leftOut []*rule
}

// A descriptor is a list of keys, and the rules with limits that it can end at.
type descriptor struct {
	keys  []string
	rules []*rule
}

func (d *descriptor) String() string { return strings.Join(d.keys, ",") }

// reports returns the meter whose amounts the descriptor's hits are, or nil.
func (d *descriptor) reports() *config.Meter { return d.rules[0].Reports }

// A use is how much a call depends on an entry.
type use int

const (
	// informs is for an entry that only weighs the call or names its plan. The rules have a
	// default for a call without it.
	informs use = iota + 1
	// identifies is for one that chooses a rule or a bucket. A call without it would escape.
	identifies
)

func planCall(domain *config.Domain) *call {
	c := &call{domain: domain, readStage: Read, uses: map[string]use{}, sought: map[string]bool{}}
	rules := c.withoutRepeatedReports(c.findRules(domain.Nodes, nil))

	byKeys := map[string]*descriptor{}
	seen := map[*config.Limit]bool{}
	for _, r := range rules {
		d := byKeys[r.keyList]
		if d == nil {
			d = &descriptor{keys: r.keys()}
			byKeys[r.keyList] = d
			c.descriptors = append(c.descriptors, d)
			for _, key := range d.keys {
				c.uses[key] = identifies
			}
		}
		d.rules = append(d.rules, r)
		c.notePlan(r.Plan)
		for _, limit := range r.limitsWithPlans(domain) {
			if !seen[limit] {
				seen[limit] = true
				c.noteLimit(limit)
			}
		}
	}
	slices.SortFunc(c.meters, func(x, y *config.Meter) int { return strings.Compare(x.Name, y.Name) })
	return c
}

// findRules returns the rules at or under some nodes that apply a limit, in the file's order.
func (c *call) findRules(nodes []*config.Node, parent *rule) (rules []*rule) {
	for _, node := range nodes {
		r := newRule(node, parent)
		if !canMatch(c.domain.Entries[node.Key], node) {
			c.unreachable = append(c.unreachable, r)
			continue
		}
		if len(node.Limits) > 0 || node.Plan != nil {
			rules = append(rules, r)
		}
		rules = append(rules, c.findRules(node.Children, r)...)
	}
	return rules
}

// canMatch is false only if an entry's values are all known, and a node's is not among them.
func canMatch(entry *config.Entry, node *config.Node) bool {
	if entry == nil || !isExact(node) {
		return true
	}
	switch entry.Origin.Kind {
	case "value":
		return node.Value == entry.Origin.Text
	case "paths":
		givesValue := func(path config.PathValue) bool { return path.Value == node.Value }
		return slices.ContainsFunc(entry.Paths, givesValue) || node.Value == fallbackOf(entry, identifies)
	}
	return true
}

// withoutRepeatedReports drops the rules with reports that are there for other gateways. Envoy
// settles the same buckets by its receipt, so to report as well would charge them twice.
func (c *call) withoutRepeatedReports(rules []*rule) []*rule {
	if !slices.ContainsFunc(rules, func(r *rule) bool { return r.Reports != nil }) {
		return rules
	}
	settled := map[bucket]bool{}
	for _, r := range rules {
		if r.Reports == nil {
			for _, shared := range r.sharedBuckets(c.domain) {
				settled[shared] = true
			}
		}
	}
	var kept []*rule
	for _, r := range rules {
		if r.Reports != nil && slices.ContainsFunc(r.sharedBuckets(c.domain), func(b bucket) bool { return settled[b] }) {
			c.leftOut = append(c.leftOut, r)
		} else {
			kept = append(kept, r)
		}
	}
	return kept
}

func (c *call) seek(u use, keys ...string) {
	for _, key := range keys {
		c.uses[key] = max(c.uses[key], u)
		c.sought[key] = true
	}
}

func (c *call) notePlan(plan *config.PlanChoice) {
	if plan == nil {
		return
	}
	c.seek(identifies, plan.By)
	if plan.From != "" {
		c.seek(informs, plan.From)
		c.planKeys = appendNew(c.planKeys, plan.From)
	}
}

func (c *call) noteLimit(limit *config.Limit) {
	c.limits = append(c.limits, limit)
	c.seek(identifies, limit.Per...)
	if limit.Meter != nil {
		c.noteMeter(limit.Meter)
	}
}

func (c *call) noteMeter(meter *config.Meter) {
	if slices.Contains(c.meters, meter) {
		return
	}
	c.meters = append(c.meters, meter)
	c.seek(informs, meter.LearnBy...)
	for _, weight := range meter.Weights {
		c.noteConditions(weight.Match)
		if weight.Formula == nil {
			continue
		}
		keys, isComplete := formulaKeys(weight.Formula.Source)
		if !isComplete {
			keys = slices.AppendSeq(keys, maps.Keys(c.domain.Entries))
		}
		c.seek(informs, keys...)
	}
	for _, price := range meter.Prices {
		c.noteConditions(price.Match)
		for _, part := range price.Of {
			c.noteMeter(part.Meter)
		}
	}
}

func (c *call) noteConditions(conditions []config.Condition) {
	for _, condition := range conditions {
		c.seek(informs, condition.Key)
	}
}

// keys returns every key that the call reads, in order.
func (c *call) keys() []string { return slices.Sorted(maps.Keys(c.uses)) }

// soughtKeys returns the keys that the service looks for anywhere in the call, in order.
func (c *call) soughtKeys() []string { return slices.Sorted(maps.Keys(c.sought)) }

// looseKeys returns the keys that need a descriptor of their own, because the others are not
// sure to bring them.
func (c *call) looseKeys() []string {
	return slices.DeleteFunc(c.soughtKeys(), func(key string) bool {
		return slices.ContainsFunc(c.descriptors, func(d *descriptor) bool { return c.alwaysBrings(d, key) })
	})
}

// alwaysBrings reports whether a descriptor with a key is sent whenever the request has that entry.
func (c *call) alwaysBrings(d *descriptor, key string) bool {
	mayDropIt := func(other string) bool {
		entry := c.domain.Entries[other]
		return other != key && entry != nil && entry.Optional
	}
	return slices.Contains(d.keys, key) && !slices.ContainsFunc(d.keys, mayDropIt)
}

// holdsPlaces reports whether a limit is on requests in flight.
func (c *call) holdsPlaces() bool {
	return slices.ContainsFunc(c.limits, func(l *config.Limit) bool { return l.Algorithm == backend.Concurrent })
}

// returnsReceipt reports whether the service needs to hear that a request is over.
func (c *call) returnsReceipt() bool {
	return c.holdsPlaces() || slices.ContainsFunc(c.meters, func(m *config.Meter) bool { return m.Settle != nil })
}
