package envoycheck

import (
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// warnOfUnmatchedDescriptors finds the descriptors that are of no use to anyone who gets them.
// A route's plain rate_limits go to every filter of their stage, and may be meant for just one.
func (c *checker) warnOfUnmatchedDescriptors() {
	isUsed := map[*descriptor]bool{}
	for _, made := range c.others {
		for _, sent := range made.descriptors {
			isUsed[sent] = true
		}
	}
	for _, d := range c.domains {
		read := keysReadBy(d)
		for _, made := range d.calls {
			for _, sent := range made.descriptors {
				isUsed[sent] = isUsed[sent] || d.hasUseFor(sent, read) || (made.isPlain && c.envoy.isLocal(sent))
			}
		}
	}
	for _, made := range c.ours {
		for _, sent := range made.descriptors {
			if !isUsed[sent] {
				isUsed[sent] = true // One warning is enough.
				c.warnings.add(sent.at, "no rule of the domain %q can match the descriptor %q, so it limits nothing: %s",
					made.domainName, sent.String(), c.whyUnmatched(made.domain, sent))
			}
		}
	}
}

func (d *domain) hasUseFor(sent *descriptor, read *readKeys) bool {
	bringsLimit := sent.GetLimit() != nil
	if sent.isOpaque || sent.isReceipt() || bringsLimit || read.areFedBy(sent) {
		return true
	}
	// A last rule with no limit is how envoyproxy/ratelimit's files say that a value is exempt.
	return slices.ContainsFunc(d.match(sent), func(r *rule) bool { return r.hasEffect() || len(r.children) == 0 })
}

// whyUnmatched says where a descriptor leaves the rules, and what to do.
func (c *checker) whyUnmatched(d *domain, sent *descriptor) string {
	last := d.root
	for i, e := range sent.entries {
		reached := d.follow(sent.entries[:i+1])
		if len(reached) > 0 {
			last = reached[0]
			continue
		}
		if last == d.root {
			return fmt.Sprintf("the first level at %s has no %q; %s", c.places.ofDomain(d), e.String(), hintAt(last, e))
		}
		if len(last.children) == 0 {
			return fmt.Sprintf("the rule %q at %s has no level below it; send %q in a descriptor of its own, or add that level",
				last.String(), c.places.ofRule(d, last), e.key)
		}
		return fmt.Sprintf("the rule %q at %s has no %q below it; %s",
			last.String(), c.places.ofRule(d, last), e.String(), hintAt(last, e))
	}
	if len(last.children) == 0 || last == d.root {
		return "give it the actions for a rule's keys"
	}
	return fmt.Sprintf("it ends at the rule %q at %s, whose limits are further down; add an action for %q",
		last.String(), c.places.ofRule(d, last), last.children[0].Key)
}

// hintAt names what an entry could be in order to match a child of a rule.
func hintAt(r *rule, e entry) string {
	const mostOptions = 8
	var keys, selectors []string
	for _, child := range r.children {
		keys = append(keys, child.Key)
		if child.Key == e.key {
			selectors = append(selectors, child.Selector())
		}
	}
	word := e.String()
	options := selectors
	if len(selectors) == 0 {
		slices.Sort(keys)
		word = e.key
		options = slices.Compact(keys)
	}
	if guess := usertext.Closest(word, options); guess != "" {
		return fmt.Sprintf("did you mean %q?", guess)
	}
	if len(options) == 0 || len(options) > mostOptions {
		return "add a rule for it, or remove it"
	}
	return fmt.Sprintf("add a rule for it, or send one of %q", options)
}

// warnOfUnreachedRules finds the rules that have an effect, and at which no descriptor can end.
func (c *checker) warnOfUnreachedRules() {
	for _, d := range c.domains {
		if len(d.calls) == 0 || d.isMisnamed || !c.seesAllCallsTo(d) {
			continue
		}
		isReached := map[*rule]bool{}
		for _, r := range d.matchAll(d.calls) {
			isReached[r] = true
		}
		var unreached []*rule
		d.root.walk(func(r *rule) {
			if r.hasEffect() && !isReached[r] {
				unreached = append(unreached, r)
			}
		})
		c.warnOfUnreached(d, unreached)
	}
}

// matchAll returns the rules that some calls can reach.
func (d *domain) matchAll(calls []*call) []*rule {
	var rules []*rule
	seen := map[string]bool{}
	for _, made := range calls {
		for _, sent := range made.descriptors {
			if signature := sent.signature(); !seen[signature] {
				seen[signature] = true
				rules = append(rules, d.match(sent)...)
			}
		}
	}
	return rules
}

// seesAllCallsTo reports whether the files show all that Envoy can send. It notes what hides any.
func (c *checker) seesAllCallsTo(d *domain) bool {
	const so = "so the domain %q is not checked for what Envoy never sends"
	if c.envoy.lacksListeners() && len(d.calls) > 0 {
		c.notes.add(c.envoy.listenerSource, "these listeners are in none of the files, "+so+"; give a config_dump", d.Name)
		return false
	}
	seesAll := true
	for _, made := range d.calls {
		if made.unseen.Present() {
			c.notes.add(made.unseen, "these routes are in none of the files, "+so+"; give them with another --envoy", d.Name)
			seesAll = false
		}
		for _, sent := range made.descriptors {
			if sent.isOpaque {
				c.notes.add(sent.at, "this has actions of an unknown kind, "+so, d.Name)
				seesAll = false
			}
		}
	}
	return seesAll
}

func (c *checker) warnOfUnreached(d *domain, unreached []*rule) {
	// One missing action can leave every customer's rule unreached.
	const mostWarnings = 20
	for i, r := range unreached {
		at := c.places.ofRule(d, r)
		if i == mostWarnings {
			c.warnings.addAt(at, fmt.Sprintf("no descriptor can reach %d more rules, from this one on", len(unreached)-i))
			return
		}
		fix := fmt.Sprintf("add actions that send just those entries, in that order, for the filter at %s",
			d.calls[0].filter.at.Where())
		wouldReach := func(unsent *descriptor) bool { return slices.Contains(d.match(unsent), r) }
		if why := c.whyUnsent(wouldReach); why != "" {
			fix = why
		}
		c.warnings.addAt(at, fmt.Sprintf("no descriptor can reach the rule %q, so it never applies; %s", r.String(), fix))
	}
}

// whyUnsent says what keeps back a descriptor that would have done, or returns "" if there is none.
func (c *checker) whyUnsent(wouldDo func(*descriptor) bool) string {
	for _, d := range c.envoy.written {
		if d.isSent || !wouldDo(d) {
			continue
		}
		why := d.whyUnsent
		if why == "" {
			why = "no rate limit filter applies there"
		}
		return fmt.Sprintf("Envoy never sends the descriptor at %s, since %s", d.at.Where(), why)
	}
	return ""
}

// A need is an entry key without which a rule's limit or plan is skipped.
type need struct {
	rule *rule
	key  string
}

// warnOfMissingKeys finds the limits and plans that go by a key which no call to their rule has.
func (c *checker) warnOfMissingKeys() {
	for _, d := range c.domains {
		if !c.seesAllCallsTo(d) {
			continue
		}
		isMet := map[need]bool{}
		var needs []need
		for _, made := range distinct(d.calls) {
			for _, r := range d.matchAll([]*call{made}) {
				for _, key := range d.keysNeededBy(r) {
					n := need{rule: r, key: key}
					needs = append(needs, n)
					isMet[n] = isMet[n] || made.sends(key)
				}
			}
		}
		// Many rules may share one limit, and one action mends them all.
		warned := map[string]bool{}
		for _, n := range needs {
			if !isMet[n] && !warned[n.key] {
				warned[n.key] = true
				c.warnings.addAt(c.places.ofRule(d, n.rule), fmt.Sprintf("the rule %q has a limit or a plan that goes by "+
					"the entry %q, and skips it, since no call that reaches the rule has that entry; "+
					"add a descriptor for it to the filter at %s", n.rule.String(), n.key, d.calls[0].filter.at.Where()))
			}
		}
	}
}

func (d *domain) keysNeededBy(r *rule) []string {
	var keys []string
	if r.Plan != nil {
		keys = append(keys, r.Plan.By)
	}
	for _, limit := range d.limitsOf(r) {
		keys = append(keys, limit.Per...)
	}
	return keys
}

func (made *call) sends(key string) bool {
	return slices.ContainsFunc(made.descriptors, func(d *descriptor) bool { return d.find(key) != nil })
}

// distinct leaves out the calls that only repeat another, as those of a host's many routes do.
func distinct(calls []*call) []*call {
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Clone(calls), func(made *call) bool {
		text := fmt.Sprintf("%p", made.filter)
		for _, beside := range *made.request {
			text += fmt.Sprintf(" %q", beside.domainName)
			for _, sent := range beside.descriptors {
				text += fmt.Sprintf(" %p", sent)
			}
		}
		isRepeat := seen[text]
		seen[text] = true
		return isRepeat
	})
}
