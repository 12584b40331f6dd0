package envoygen

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A rule is a node, with the way to it from the top.
type rule struct {
	*config.Node
	parent *rule
	// keyList is the same for rules that the same keys lead to.
	keyList string
}

func newRule(node *config.Node, parent *rule) *rule {
	r := &rule{Node: node, parent: parent, keyList: strconv.Quote(node.Key)}
	if parent != nil {
		r.keyList = parent.keyList + r.keyList
	}
	return r
}

// path returns the nodes from the top down.
func (r *rule) path() (nodes []*config.Node) {
	for ; r != nil; r = r.parent {
		nodes = append(nodes, r.Node)
	}
	slices.Reverse(nodes)
	return nodes
}

func (r *rule) keys() (keys []string) {
	for _, node := range r.path() {
		keys = append(keys, node.Key)
	}
	return keys
}

// String returns the name that the service gives the rule, such as user,api=export.
func (r *rule) String() string {
	if r.parent == nil {
		return r.Selector()
	}
	return r.parent.String() + "," + r.Selector()
}

func isExact(node *config.Node) bool { return node.Value != "" && !strings.Contains(node.Value, "*") }

func matchesAnything(node *config.Node) bool {
	return node.Regex == nil && node.Networks == nil && strings.Trim(node.Value, "*") == ""
}

// excludes reports whether no request can match both rules.
func (r *rule) excludes(other *rule) bool {
	mine := r.path()
	theirs := other.path()
	// Where their ways part at one key, the entry matches only one of the two nodes.
	for i := range min(len(mine), len(theirs)) {
		if mine[i].Key != theirs[i].Key {
			break
		}
		if mine[i] != theirs[i] {
			return true
		}
	}
	for _, x := range mine {
		for _, y := range theirs {
			if x.Key == y.Key && isExact(x) && isExact(y) && x.Value != y.Value {
				return true
			}
		}
	}
	return false
}

// applies reports whether one of its own limits, or of a plan's, counts for the rule.
func (r *rule) applies(limit *config.Limit) bool {
	return r.Reports == nil || limit.Meter.Counts(r.Reports)
}

// planLimits returns the limits of every plan, if the rule applies plans.
func (r *rule) planLimits(domain *config.Domain) (limits []*config.Limit) {
	if r.Plan == nil {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(domain.Plans)) {
		limits = append(limits, domain.Plans[name]...)
	}
	return limits
}

// limitsWithPlans returns every limit that the rule can apply.
func (r *rule) limitsWithPlans(domain *config.Domain) []*config.Limit {
	limits := slices.Concat(r.Limits, r.planLimits(domain))
	return slices.DeleteFunc(limits, func(limit *config.Limit) bool { return !r.applies(limit) })
}

// A bucket is what names a caller's bucket, for a limit that several rules can charge.
type bucket struct {
	name, per, planBy string
	algorithm         backend.Algorithm
	period            time.Duration
	meter             *config.Meter
}

// sharedBuckets returns the rule's buckets that do not go by its descriptor. A trial has none,
// since it counts apart.
func (r *rule) sharedBuckets(domain *config.Domain) (buckets []bucket) {
	add := func(limit *config.Limit, planBy string) {
		if !r.applies(limit) || limit.Unlimited || limit.OnExceeded.Shadow || r.Shadow {
			return
		}
		if r.Reports == nil && skipsEveryCall(limit.Meter) {
			return
		}
		buckets = appendNew(buckets, bucket{
			name:      limit.Name,
			per:       strings.Join(limit.Per, ","),
			planBy:    planBy,
			algorithm: limit.Algorithm,
			period:    limit.Period(),
			meter:     limit.Meter,
		})
	}
	for _, limit := range r.Limits {
		if limit.Per != nil {
			add(limit, "")
		}
	}
	for _, limit := range r.planLimits(domain) {
		add(limit, sourceOf(domain, r.Plan.By))
	}
	return buckets
}

// sourceOf names where a key's value comes from. A plan's bucket goes by the consumer's id alone,
// so two keys with one source lead to one bucket.
func sourceOf(domain *config.Domain, key string) string {
	entry := domain.Entries[key]
	if entry == nil || entry.Paths != nil {
		return "key " + key
	}
	if entry.Origin.Kind == "header" {
		return "header " + strings.ToLower(entry.Origin.Text)
	}
	return entry.Origin.Kind + " " + entry.Origin.Text
}

// skipsEveryCall reports whether a meter, which may be nil, counts only what is reported.
func skipsEveryCall(m *config.Meter) bool {
	switch {
	case m == nil:
		return false
	case m.Prices != nil:
		weighsAPart := func(price config.Price) bool {
			return slices.ContainsFunc(price.Of, func(part config.PricePart) bool { return !skipsEveryCall(part.Meter) })
		}
		return !slices.ContainsFunc(m.Prices, weighsAPart)
	}
	return m.Skip && !slices.ContainsFunc(m.Weights, func(w config.Weight) bool { return !w.Skip })
}
