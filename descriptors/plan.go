package descriptors

import "github.com/tollgate-rls/tollgate/config"

// A Consumer is what policy says of the holder of a plan. With only an ID it is
// on the rule's default plan.
type Consumer struct {
	ID        string
	Plan      string
	Overrides map[string]config.Amount // by limit name
	Group     string
	GroupPlan string
}

// A Holder says whose plan a limit comes from.
type Holder string

// The holders of limits.
const (
	Nobody Holder = "" // the limit is a rule's own
	Member Holder = "consumer"
	Group  Holder = "group"
)

// PlanOf returns the plan that applies to an item's consumer. It is the rule's
// default, which may be none, if the consumer's own has left the rules.
func (b *Bill) PlanOf(item *Item) string {
	if b.domain.plans[item.Consumer.Plan] != nil {
		return item.Consumer.Plan
	}
	return item.Rule.Plan.Default
}

func (b *Bill) listPlanLimits(item *Item, d *Descriptor, add func(*Limit, Holder)) {
	if _, named := b.find(d, item.Rule.Plan.By); !named {
		return
	}
	for _, limit := range b.domain.plans[b.PlanOf(item)] {
		if amount, ok := item.Consumer.Overrides[limit.Name]; ok && !limit.Unlimited {
			limit = limit.resized(amount)
		}
		add(limit, Member)
	}
	for _, limit := range b.domain.plans[item.Consumer.GroupPlan] {
		add(limit, Group)
	}
}
