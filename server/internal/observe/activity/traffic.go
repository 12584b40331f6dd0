package activity

import (
	"cmp"
	"slices"
	"strings"
)

// Traffic is the number of calls in each of a run of equal spans of time, the latest last.
type Traffic struct {
	Allowed []uint32 `json:"allowed"`
	Denied  []uint32 `json:"denied"`
}

func newTraffic(spans int) Traffic {
	return Traffic{Allowed: make([]uint32, spans), Denied: make([]uint32, spans)}
}

func (t Traffic) clone() Traffic {
	return Traffic{Allowed: slices.Clone(t.Allowed), Denied: slices.Clone(t.Denied)}
}

// shift starts a new span with these counts, and drops the oldest.
func (t Traffic) shift(allowed, denied uint32) {
	shiftIn(t.Allowed, allowed)
	shiftIn(t.Denied, denied)
}

func shiftIn(counts []uint32, latest uint32) {
	copy(counts, counts[1:])
	counts[len(counts)-1] = latest
}

// add adds in traffic whose latest span was some spans ago.
func (t Traffic) add(other Traffic, spansAgo int) {
	addCounts(t.Allowed, other.Allowed, spansAgo)
	addCounts(t.Denied, other.Denied, spansAgo)
}

// addCounts lines the two up by their ends. Counts from another replica can be of any
// length, so those that fall before the start are dropped.
func addCounts(to, from []uint32, spansAgo int) {
	toEnd := len(to) - spansAgo
	overlap := min(toEnd, len(from))
	for back := 1; back <= overlap; back++ {
		to[toEnd-back] += from[len(from)-back]
	}
}

func (t Traffic) total() (sum uint64) {
	for i := range t.Allowed {
		sum += uint64(t.Allowed[i]) + uint64(t.Denied[i])
	}
	return sum
}

// RuleTraffic is the traffic of one rule.
type RuleTraffic struct {
	Domain string `json:"domain"`
	Rule   string `json:"rule"`
	Traffic
}

// busiestOf returns the rules with the most traffic, and leaves out those with none.
func busiestOf(rules []RuleTraffic, most int) []RuleTraffic {
	type ranked struct {
		*RuleTraffic
		calls uint64
	}
	ranking := make([]ranked, 0, len(rules))
	for i := range rules {
		if calls := rules[i].total(); calls > 0 {
			ranking = append(ranking, ranked{RuleTraffic: &rules[i], calls: calls})
		}
	}
	slices.SortFunc(ranking, func(x, y ranked) int {
		return cmp.Or(cmp.Compare(y.calls, x.calls), strings.Compare(x.Rule, y.Rule), strings.Compare(x.Domain, y.Domain))
	})
	busiest := []RuleTraffic{} // so that its JSON is never null
	for _, rule := range first(ranking, most) {
		busiest = append(busiest, *rule.RuleTraffic)
	}
	return busiest
}

func first[T any](list []T, most int) []T { return list[:min(len(list), most)] }
