package unmatched

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A Reason is why a descriptor met no rule.
type Reason string

// The reasons.
const (
	Domain   Reason = "domain"    // the rules lack its domain
	Order    Reason = "order"     // a rule has its keys in another order
	TooShort Reason = "too_short" // the rules for its keys need a further entry
	TooLong  Reason = "too_long"  // the rules end before its entries do
	Key      Reason = "key"       // no rule has one of its keys at that position
	Value    Reason = "value"     // rules have its keys, but none its values
)

// Each visits the descriptors of a decided call that met no rule. It leaves out those that
// are not meant to meet one: receipts, descriptors that bring a limit of their own, and
// those that only carry inputs for other rules.
func (t *Tally) Each(d *decision.Decision, visit func(item int, reason Reason)) {
	if d.Err != nil {
		return
	}
	// In nearly every call each descriptor meets a rule, and this loop is all the cost.
	first := 0
	for first < len(d.Items) && metRule(&d.Items[first]) {
		first++
	}
	if first == len(d.Items) {
		return
	}
	o := t.rules.Load().domains[d.DomainName()]
	anyMet := first > 0 || slices.ContainsFunc(d.Items, func(item descriptors.Item) bool { return metRule(&item) })
	for i := first; i < len(d.Items); i++ {
		item := &d.Items[i]
		descriptor := &d.Call.Descriptors[i]
		if metRule(item) {
			continue
		}
		if d.Settles && slices.ContainsFunc(descriptor.Entries, isReceipt) {
			continue
		}
		if d.DomainName() == "" {
			visit(i, Domain)
			continue
		}
		// A known domain has no outline only if the rules changed during the call.
		if o == nil || descriptor.Override != nil {
			continue
		}
		if reason := o.reason(item, descriptor.Entries, anyMet); reason != "" {
			visit(i, reason)
		}
	}
}

func metRule(item *descriptors.Item) bool {
	hasLimits := item.End > 0
	return hasLimits || (item.Rule != nil && IsRule(item.Rule.Node))
}

func isReceipt(entry descriptors.Entry) bool { return strings.HasPrefix(entry.Key, "tollgate.") }

// reason returns why a descriptor met no rule, or "" if it is only there to be read by a
// meter, a per or a plan. anyMet is whether another descriptor of the call met a rule.
func (o *outline) reason(item *descriptors.Item, entries []descriptors.Entry, anyMet bool) Reason {
	allInputs, inRules := o.areInputs(entries)
	if allInputs && !inRules {
		return ""
	}
	reason := o.compareKeys(item, entries)
	// Rules have these keys too, so the descriptor may have been meant for one. It passes as
	// an input only beside a descriptor that could read it, and never with a rule's keys in
	// the wrong order: those are the mistakes being looked for.
	if allInputs && anyMet && reason != Order {
		return ""
	}
	return reason
}

// areInputs reports whether there are entries and all their keys are inputs, and if so,
// whether a rule has one of those keys as well.
func (o *outline) areInputs(entries []descriptors.Entry) (allInputs, inRules bool) {
	for i := range entries {
		inRule, isInput := o.inputs[entries[i].Key]
		if !isInput {
			return false, false
		}
		inRules = inRules || inRule
	}
	return len(entries) > 0, inRules
}

// compareKeys finds the reason by how far the descriptor's keys lead into the rules. If
// item.Rule is set, its values too led to a node, but to one that only leads to others.
func (o *outline) compareKeys(item *descriptors.Item, entries []descriptors.Entry) Reason {
	s := o.follow(entries)
	allFollowed := len(s.keys) == len(entries)
	keysFit := allFollowed && s.rules > 0
	switch {
	case keysFit && item.Rule == nil:
		return Value
	case !keysFit && len(entries) > 1 && o.byKeySet[keySet(entries)] != nil:
		return Order
	case allFollowed || item.Rule != nil:
		return TooShort
	case s.rules > 0 && s.next == nil:
		return TooLong
	}
	return Key
}
