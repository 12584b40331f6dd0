package server

import (
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// A domain comes from one source. Rules that name a domain of the other source are refused,
// but wait: they are taken as soon as the other lets the domain go. So a domain can move from
// one source to the other with no moment at which it has no limits.

// A sourceState is what has come of a source's rules.
type sourceState struct {
	// inForce is nil until some are taken.
	inForce *descriptors.Index
	// waiting is its latest rules, if they are sound but not yet in force.
	waiting *config.Rules
	// fault is why its latest rules are not in force, or nil if they are.
	fault error
}

// rulesInForce may return nil.
func (s *sourceState) rulesInForce() *config.Rules {
	if s.inForce == nil {
		return nil
	}
	return s.inForce.Rules
}

// takers returns the sources whose waiting rules can be put in force, now that some wait at
// changed. If there are none, the error says why.
func takers(changed *ruleSource, sources []*ruleSource) ([]*ruleSource, error) {
	i := slices.IndexFunc(sources, func(s *ruleSource) bool { return s != changed })
	if i < 0 {
		return sources, nil
	}
	other := sources[i]
	if other.waiting != nil && sharedDomains(changed.waiting, other.waiting) == nil {
		return sources, nil
	}
	if shared := sharedDomains(changed.waiting, other.rulesInForce()); shared != nil {
		return nil, fmt.Errorf("%s cannot come from %s, since it already comes from %s; "+
			"a domain has one source, so rename it or remove it from either",
			nameDomains(shared), changed.name, other.name)
	}
	return []*ruleSource{changed}, nil
}

// sharedDomains returns the sorted names that both have. b may be nil.
func sharedDomains(a, b *config.Rules) (shared []string) {
	if b == nil {
		return nil
	}
	names := map[string]bool{}
	for _, domain := range a.Domains {
		names[domain.Name] = true
	}
	for _, domain := range b.Domains {
		if names[domain.Name] {
			shared = append(shared, domain.Name)
		}
	}
	slices.Sort(shared)
	return shared
}

// nameDomains keeps an error short, however many domains clash.
func nameDomains(names []string) string {
	first := fmt.Sprintf("domain %.200q", names[0])
	if len(names) == 1 {
		return first
	}
	return fmt.Sprintf("%s (one of %d that clash)", first, len(names))
}
