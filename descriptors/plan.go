package descriptors

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// A Consumer is what policy says of the holder of a plan. With only an ID it is
// on the rule's default plan.
type Consumer struct {
	ID        string
	Plan      string
	Overrides map[string]config.Amount // by limit name
	Group     string
	GroupPlan string

	GroupOverrides map[string]config.Amount
	// These are nil unless there are overrides that are more than an amount. Now, in Unix
	// microseconds, is then the time by which they expire.
	Special, GroupSpecial *override.List
	Now                   int64
	// Lifted is filled in by Price, with the limits that overrides made unlimited.
	Lifted []Line
}

// A Holder says whose plan a limit comes from.
type Holder string

// The holders of limits.
const (
	Nobody Holder = "" // the limit is a rule's own
	Member Holder = "consumer"
	Group  Holder = "group"
)

// MatchConsumer is Match for a consumer's plan alone, with no call. entries are
// for the plan's limits that count per something more. It reports false if no
// rule of the domain uses plans. It overwrites call, which the bill then uses.
func (b *Bill) MatchConsumer(ix *Index, call *Call, domain, id string, entries []Entry) (bool, error) {
	choice := ix.PlanChoice(domain)
	if choice == nil {
		return false, nil
	}
	descriptor := Descriptor{
		Entries: append([]Entry{{Key: choice.By, Value: id}}, entries...),
		HasHits: true, // and they are 0, so nothing is charged
	}
	*call = Call{Domain: domain, Descriptors: []Descriptor{descriptor}}
	if err := b.Match(ix, call); err != nil {
		return false, err
	}
	// Whatever rule the descriptor met, it is given one that has the plan and no limits of its own.
	planOnly := &Rule{Node: &config.Node{Plan: choice, Cost: config.One}}
	b.Items[0] = Item{Rule: planOnly, Consumer: Consumer{ID: id}}
	b.forConsumer = true
	return true, nil
}

// PlanChoice returns how a domain first applies plans, or nil if it does not. A rule in shadow mode
// is chosen only if no other applies them.
func (ix *Index) PlanChoice(domain string) *config.PlanChoice {
	if d := ix.domains[domain]; d != nil {
		return d.planChoice
	}
	return nil
}

// HasPlan reports whether the call's domain defines a plan.
func (b *Bill) HasPlan(name string) bool { return b.domain.plans[name] != nil }

// PlanOf returns the plan that applies to an item's consumer. It is the rule's
// default, which may be none, if the consumer's own has left the rules.
func (b *Bill) PlanOf(item *Item) string {
	if b.HasPlan(item.Consumer.Plan) {
		return item.Consumer.Plan
	}
	return item.Rule.Plan.Default
}

// listPlanLimits adds the lines of an item's consumer, and then those of its group.
func (b *Bill) listPlanLimits(i int) {
	item := &b.Items[i]
	// An empty ID is a consumer like any other, so only the entry tells whether there is one.
	if _, named := b.find(&b.call.Descriptors[i], item.Rule.Plan.By); !named {
		return
	}
	for _, limit := range b.domain.plans[b.PlanOf(item)] {
		b.addPlanLimit(i, limit, Member)
	}
	for _, limit := range b.domain.plans[item.Consumer.GroupPlan] {
		b.addPlanLimit(i, limit, Group)
	}
}
