package config

import (
	"iter"
	"net/netip"
	"regexp"
	"slices"

	"google.golang.org/protobuf/types/known/structpb"
)

// Rules is a valid rule set. Nothing changes it once it is loaded, and nothing may: nodes
// with equal limits can share one Limit, and calls read it without a lock.
type Rules struct {
	Domains []*Domain
	// Warnings are things that load, as they do in envoyproxy/ratelimit, but
	// are unlikely to do what was meant.
	Warnings []error
}

// A Domain is the rules for calls that name it.
type Domain struct {
	Name string
	// Entries says, for each entry key, where Envoy finds its value.
	Entries map[string]*Entry
	// Meters holds the domain's currencies by name.
	Meters map[string]*Meter
	// Plans holds the limits of each service level by its name.
	Plans map[string][]*Limit
	// Nodes are what the first entry of a descriptor is matched against.
	Nodes []*Node
}

// Limits yields every limit of the domain's plans, and then of its nodes, level by level.
// A limit that several nodes share is yielded for each.
func (d *Domain) Limits() iter.Seq[*Limit] {
	return func(yield func(*Limit) bool) {
		for _, plan := range d.Plans {
			if !yieldEach(plan, yield) {
				return
			}
		}
		queue := [][]*Node{d.Nodes}
		for len(queue) > 0 {
			siblings := queue[0]
			queue = queue[1:]
			for _, node := range siblings {
				if !yieldEach(node.Limits, yield) {
					return
				}
				if node.Children != nil {
					queue = append(queue, node.Children)
				}
			}
		}
	}
}

// yieldEach reports whether the loop wants more.
func yieldEach(limits []*Limit, yield func(*Limit) bool) bool {
	for _, limit := range limits {
		if !yield(limit) {
			return false
		}
	}
	return true
}

// A Node matches one entry of a descriptor. At most one of Value, Regex and
// Networks is set; with none it matches any value.
type Node struct {
	Key      string
	Value    string // may hold *
	Regex    *Regex
	Networks []netip.Prefix

	// Cost is the units of each hit. It applies to this node's limits and plan, and not
	// to those of its children.
	Cost Amount
	// Limits must all pass, for a descriptor that ends at this node.
	Limits []*Limit
	// Plan, if set, applies the limits of a consumer's plan as well.
	Plan *PlanChoice
	// Reports, if set, makes the hits of a descriptor that ends here an amount of that meter,
	// which has been served already. Only the limits on that meter apply to it.
	Reports *Meter

	// Shadow counts and reports, but never denies.
	Shadow bool
	// Quota makes the descriptor an alternative to the other quota descriptors of a call,
	// which is denied only when they are all over.
	Quota bool
	// ShareThreshold gives all the values that the node matches one bucket.
	ShareThreshold bool
	// DetailedMetric puts every entry's value in the metrics' rule label.
	DetailedMetric bool
	// ValueToMetric puts this entry's value there.
	ValueToMetric bool
	// Metadata, if set, is returned as dynamic metadata when the descriptor passes.
	Metadata *structpb.Struct

	// Children are what the next entry is matched against.
	Children []*Node
}

// A Regex must match a whole value.
type Regex struct {
	*regexp.Regexp        // anchored at both ends
	Source         string // as it was written
}

// A PlanChoice applies the plan of the consumer that the entry By names.
type PlanChoice struct {
	By string
	// From, if not empty, is the entry that names the plan of a consumer whose record names none.
	From    string
	Default string // for consumers without a plan; none if empty
	// HistoryHours and HistoryDays are how long usage is kept, by the hour and by the
	// day. They are zero if it is not.
	HistoryHours, HistoryDays int
}

// A Meter is a currency, and says what a call weighs in it.
type Meter struct {
	Name string
	// Default is the weight of a call that none of Weights matches.
	Default Amount
	// Skip leaves the meter's limits out of calls that no weight matches. Default
	// is then only for a formula that fails, which must not lift a limit.
	Skip bool
	// Weights are tried in order, and the first that matches wins.
	Weights []Weight
	// LearnBy holds the entry keys that make a kind of call, whose weight is learned from
	// settlements. It is nil unless the meter learns.
	LearnBy []string
	// Settle is nil unless the rules say that the meter's calls are settled.
	Settle *Settlement
	// Prices, if set, make the meter out of others. They are tried in order, and the first that
	// matches wins. Default is for a call that none matches.
	Prices []Price
}

// Counts reports whether units of another meter count on this one, which may be nil. They do if it
// is that meter, or has a price for it.
func (m *Meter) Counts(other *Meter) bool {
	if m == nil || m == other {
		return m == other
	}
	isOther := func(part PricePart) bool { return part.Meter == other }
	return slices.ContainsFunc(m.Prices, func(price Price) bool { return slices.ContainsFunc(price.Of, isOther) })
}

// A Price says what a call that holds an entry for each of Match weighs: the sum of its
// weights on some other meters, each times an amount, over Per.
type Price struct {
	Match []Condition
	Per   int64
	Of    []PricePart // by the meters' names
}

// A PricePart is what Price.Per units of a meter cost. That meter has no prices itself.
type PricePart struct {
	Meter  *Meter
	Amount Amount
}

// A Weight applies to calls that hold an entry for each of Match.
type Weight struct {
	Match   []Condition
	Amount  Amount
	Formula *Formula // used instead of Amount, if set
	Skip    bool     // the meter's limits do not apply
}

// A Condition is an entry key and a value, which may hold *.
type Condition struct{ Key, Pattern string }
