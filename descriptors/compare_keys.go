package descriptors

import (
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// A side is one of the two rule sets of a comparison. It names the buckets of its limits by
// billing a made-up call, with the code that names a real call's. Both sides make up the same
// call, so a limit keeps its usage exactly when its keys come out the same.
type side struct {
	Bill
	sample Call
}

// sampleCall starts a bill for one descriptor, in which each entry's value is its key.
func (s *side) sampleCall(item Item, path []*config.Node, limits []*Limit) {
	var entries []Entry
	if len(s.sample.Descriptors) > 0 {
		entries = s.sample.Descriptors[0].Entries[:0]
	}
	for _, node := range path {
		entries = append(entries, Entry{Key: node.Key, Value: node.Key})
	}
	s.sample.Descriptors = append(s.sample.Descriptors[:0], Descriptor{Entries: entries})

	// The entries that limits count per are entered as if other descriptors had brought them.
	s.lookups = s.lookups[:0]
	for _, limit := range limits {
		for _, key := range limit.Per {
			s.lookups = append(s.lookups, lookup{key: key, value: key, found: true})
		}
	}
	s.call = &s.sample
	s.Items = append(s.Items[:0], item)
}

// key returns the key of a limit's bucket in the sample call.
func (s *side) key(limit *Limit, holder Holder) string {
	s.keys = s.keys[:0]
	line := Line{Limit: limit, Holder: holder}
	s.markTrial(&line)
	s.appendKey(&line)
	if limit.isCounter() {
		// The store ends a counter's key by its window, so another period is another bucket.
		s.keys = append(s.keys, limit.keyEnd...)
	}
	return string(s.keys)
}

// ruleLimits returns a rule's own limits with their keys, for the calls that a path selects.
func (s *side) ruleLimits(rule *Rule, path []*config.Node) []*rulediff.Limit {
	if rule == nil {
		return nil
	}
	s.sampleCall(Item{Rule: rule}, path, rule.limits)
	limits := s.withKeys(rule.limits, rule.Node, Nobody)
	if rule.sharesAnyLevel() {
		for _, limit := range limits {
			// The key of a limit with per has nothing of the rule's levels.
			limit.Shared = limit.Per == nil
		}
	}
	return limits
}

// sharesAnyLevel reports whether the rule, or any above it, has share_threshold.
func (r *Rule) sharesAnyLevel() bool {
	for level := r; level != nil; level = level.parent {
		if level.ShareThreshold {
			return true
		}
	}
	return false
}

// planLimits returns a plan's limits with their keys, for a consumer that the entry by names.
func (s *side) planLimits(plan, by string) []*rulediff.Limit {
	var limits []*Limit
	for _, limit := range s.domain.plans[plan] {
		limits = append(limits, s.fittedPlanLimit(limit))
	}
	rule := &Rule{Node: &config.Node{Plan: &config.PlanChoice{By: by}}}
	s.sampleCall(Item{Rule: rule, Consumer: Consumer{ID: by, Group: by}}, nil, limits)
	return s.withKeys(limits, nil, Member)
}

// defaultLimits are for consumers without a record, who are in no group.
func (s *side) defaultLimits(choice *config.PlanChoice) []*rulediff.Limit {
	limits := s.planLimits(choice.Default, choice.By)
	for _, limit := range limits {
		limit.GroupKey = ""
	}
	return limits
}

// withKeys returns one entry for each limit that people wrote, with the keys of all its buckets.
func (s *side) withKeys(limits []*Limit, node *config.Node, holder Holder) (keyed []*rulediff.Limit) {
	for _, limit := range limits {
		// A copy under a second key adds that key to the entry before it.
		if !limit.secondKey {
			keyed = append(keyed, &rulediff.Limit{Limit: limit.Limit, Terms: rulediff.TermsOf(node)})
		}
		if limit.Unlimited {
			continue
		}
		entry := keyed[len(keyed)-1]
		key := s.key(limit, holder)
		entry.Keys = append(entry.Keys, key)
		if limit.inherits && !limit.secondKey {
			entry.Heritage = strings.TrimSuffix(key, displacedSuffix)
		}
		if holder == Member {
			// A group may be on the same plan.
			entry.GroupKey = s.key(limit, Group)
		}
	}
	return keyed
}
