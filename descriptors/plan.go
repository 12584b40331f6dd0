package descriptors

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"unique"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// A Consumer is what policy says of the holder of a plan. With only an ID it is on the plan
// that the call names, or else on the rule's default.
type Consumer struct {
	ID        string
	Plan      string
	Overrides map[string]config.Amount // by limit name
	Group     string
	GroupPlan string
	// HasRecord is set if the consumer is registered, even with a record that says nothing.
	HasRecord bool

	GroupOverrides map[string]config.Amount
	// These are nil unless there are overrides that are more than an amount. Now, in Unix
	// microseconds, is then the time by which they expire.
	Special, GroupSpecial *override.List
	Now                   int64
	// CycleDay and GroupCycleDay are those of the two records, and 0 where a record has none.
	CycleDay, GroupCycleDay int
	// Unread and GroupUnread are set if the record could not be read, so that there may be one.
	Unread, GroupUnread bool

	// These two are for looking at a consumer whose plan would come from an entry that the call
	// lacks. LastPlan is the one that its calls last had, and then comes before the default.
	// EveryPlan adds the limits of all other plans, so that a reset misses none.
	LastPlan  string
	EveryPlan bool

	// AppliedPlan is filled in by Price, with what PlanOf returns. It may be kept after the call.
	AppliedPlan string
	// Lifted is filled in by Price, with the limits that overrides made unlimited.
	Lifted []Line

	// planEntry is the value of the entry that the rule takes plans from, if Price has found one.
	planEntry    string
	hasPlanEntry bool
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

// PlanOf returns the plan that applies to an item's consumer, which may be none. It is the first
// of these that is in the rules: the record's, the one that the call names, and the rule's default.
// It is never a text that only the caller has chosen. The bill must be priced.
func (b *Bill) PlanOf(item *Item) string {
	if b.HasPlan(item.Consumer.Plan) {
		return item.Consumer.Plan
	}
	name := item.Consumer.planEntry
	if !item.Consumer.hasPlanEntry {
		name = item.Consumer.LastPlan
	}
	if !b.HasPlan(name) {
		return item.Rule.Plan.Default
	}
	// The name lies in the call's message, whose memory the next call uses again.
	return unique.Make(name).Value()
}

// TakesPlanFromCall reports whether an item's plan depends on an entry of the call, since its
// rule has from and its consumer's record names no plan that is in the rules.
func (b *Bill) TakesPlanFromCall(item *Item) bool {
	return item.appliesPlans() && item.Rule.Plan.From != "" && !b.HasPlan(item.Consumer.Plan)
}

// LacksPlanEntry reports whether a priced item's plan depends on an entry that the call lacks.
func (b *Bill) LacksPlanEntry(item *Item) bool {
	return b.TakesPlanFromCall(item) && !item.Consumer.hasPlanEntry
}

// listPlanLimits adds the lines of an item's consumer, and then those of its group.
func (b *Bill) listPlanLimits(i int) {
	item := &b.Items[i]
	// An empty ID is a consumer like any other, so only the entry tells whether there is one.
	if _, named := b.find(&b.call.Descriptors[i], item.Rule.Plan.By); !named {
		return
	}
	if from := item.Rule.Plan.From; from != "" {
		item.Consumer.planEntry, item.Consumer.hasPlanEntry = b.find(&b.call.Descriptors[i], from)
	}
	item.Consumer.AppliedPlan = b.PlanOf(item)
	limits := b.domain.plans[item.Consumer.AppliedPlan]
	if item.Consumer.EveryPlan && b.LacksPlanEntry(item) {
		limits = b.domain.withOtherPlans(limits)
	}
	for _, limit := range limits {
		b.addPlanLimit(i, limit, Member)
	}
	if item.Consumer.Unread {
		b.listStandIns(i, Member, limits)
	}
	for _, limit := range b.domain.plans[item.Consumer.GroupPlan] {
		b.addPlanLimit(i, limit, Group)
	}
	if item.Consumer.GroupUnread {
		b.listStandIns(i, Group, nil)
	}
}

// withOtherPlans returns one plan's limits, and a limit for each further bucket that any plan has.
func (d *domain) withOtherPlans(limits []*Limit) []*Limit {
	limits = slices.Clone(limits)
	for _, name := range slices.Sorted(maps.Keys(d.plans)) {
		for _, limit := range d.plans[name] {
			if !limit.Unlimited && !slices.ContainsFunc(limits, limit.sharesBucketsWith) {
				limits = append(limits, limit)
			}
		}
	}
	return limits
}

// sharesBucketsWith reports whether two limits of plans have the same buckets.
func (l *Limit) sharesBucketsWith(other *Limit) bool {
	return l.Name == other.Name && l.keyEnd == other.keyEnd && slices.Equal(l.Per, other.Per)
}

// PlanNote says where an item's plan came from, if its rule takes plans from an entry and the
// consumer's record names none. Otherwise it returns "".
func (b *Bill) PlanNote(item *Item) string {
	if !b.TakesPlanFromCall(item) {
		return ""
	}
	from := item.Rule.Plan.From
	name := item.Consumer.planEntry
	isGiven := item.Consumer.hasPlanEntry
	plan := cmp.Or(b.PlanOf(item), "none")
	switch {
	case isGiven && b.HasPlan(name):
		return fmt.Sprintf("the plan %s is from the entry %s", plan, from)
	case isGiven:
		return fmt.Sprintf("%s names no plan, so the default applies: %s", describe(Entry{Key: from, Value: name}), plan)
	case item.Consumer.EveryPlan:
		return fmt.Sprintf("the plan comes from the entry %s, which is not given, so these are the limits of every plan", from)
	case b.HasPlan(item.Consumer.LastPlan):
		return fmt.Sprintf("the plan comes from the entry %s, which is not given; this is %s, which the consumer's calls last had", from, plan)
	}
	return fmt.Sprintf("the plan comes from the entry %s, which is not given, so this is the default, %s; add %s=PLAN for another", from, plan, from)
}
