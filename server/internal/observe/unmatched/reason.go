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
	Key      Reason = "key"       // no rule has one of its keys at that place
	Value    Reason = "value"     // rules have its keys, but none its values
)

// Each visits the descriptors of a decided call that met no rule.
func (t *Tally) Each(d *decision.Decision, visit func(item int, reason Reason)) {
	if d.Err != nil {
		return
	}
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
		item, entries := &d.Items[i], d.Call.Descriptors[i].Entries
		switch {
		case metRule(item), d.Settles && slices.ContainsFunc(entries, isReceipt):
		case d.DomainName() == "":
			visit(i, Domain)
		case o == nil: // the rules changed during the call
		case d.Call.Descriptors[i].Override == nil:
			if reason := o.reason(item, entries, anyMet); reason != "" {
				visit(i, reason)
			}
		}
	}
}

func metRule(item *descriptors.Item) bool {
	return item.End > 0 || item.Rule != nil && IsRule(item.Rule.Node)
}

func isReceipt(entry descriptors.Entry) bool { return strings.HasPrefix(entry.Key, "tollgate.") }

// reason returns "" for a descriptor that is only there to be read by a meter, a per
// or a plan. If rules have its keys too, that takes a descriptor beside it that met
// one, and does not excuse a wrong order: those are the mistakes being looked for.
func (o *outline) reason(item *descriptors.Item, entries []descriptors.Entry, anyMet bool) Reason {
	allInputs, inRules := len(entries) > 0, false
	for i := 0; allInputs && i < len(entries); i++ {
		var inRule bool
		inRule, allInputs = o.inputs[entries[i].Key]
		inRules = inRules || inRule
	}
	if allInputs && !inRules {
		return ""
	}
	reason := o.compareKeys(item, entries)
	if allInputs && anyMet && reason != Order {
		return ""
	}
	return reason
}

func (o *outline) compareKeys(item *descriptors.Item, entries []descriptors.Entry) Reason {
	s := o.follow(entries)
	whole := len(s.keys) == len(entries)
	switch keysFit := whole && s.rules > 0; {
	case keysFit && item.Rule == nil:
		return Value
	case !keysFit && len(entries) > 1 && o.byKeySet[keySet(entries)] != nil:
		return Order
	case whole || item.Rule != nil:
		return TooShort
	case s.rules > 0 && s.next == nil:
		return TooLong
	}
	return Key
}
