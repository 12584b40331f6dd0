package envoycheck

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// sortCalls tells our calls from the others, and warns of a domain that only one side has.
func (c *checker) sortCalls(calls []*call) {
	for _, made := range calls {
		made.domain = c.domains[made.domainName]
		if made.domain == nil {
			c.others = append(c.others, made)
			continue
		}
		c.ours = append(c.ours, made)
		made.domain.calls = append(made.domain.calls, made)
	}
	c.warnOfWrongDomains(calls)
	for _, d := range c.domains {
		switch {
		case len(d.calls) > 0 || d.isMisnamed:
		case c.envoy.lacksListeners():
			c.notes.add(c.envoy.listenerSource, "these listeners are in none of the files, so the domain %q is not checked; "+
				"give a config_dump", d.Name)
		default:
			c.warnings.addAt(c.places.ofDomain(d), fmt.Sprintf("no rate limit filter sends the domain %q, so none of its "+
				"rules applies; add a filter for it, or give the file that has one with another --envoy", d.Name))
		}
	}
}

func (c *checker) warnOfWrongDomains(calls []*call) {
	names := slices.Sorted(maps.Keys(c.domains))
	services := ourServices(calls, names)
	unused := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return len(c.domains[name].calls) > 0 })
	for _, made := range c.others {
		isIdle := len(made.descriptors) == 0
		isOthers := len(services) > 0 && !services[made.filter.service()]
		switch {
		case isIdle && (len(c.ours) > 0 || isOthers):
			// A filter needs a domain even if each route that uses it names another.
		case isOthers:
			c.notes.add(made.domainAt, "the domain %q goes to another service, %q, and is not checked",
				made.domainName, made.filter.service())
		case isEnvoyGateways(made):
			c.notes.add(made.domainAt, "the domain %q is Envoy Gateway's own, whose rules come over xDS, and is not checked",
				made.domainName)
		default:
			meant := usertext.Closest(made.domainName, names)
			if meant == "" && len(unused) == 1 {
				meant = unused[0]
			}
			c.warnOfWrongDomain(made, c.domains[meant], names)
		}
	}
}

// warnOfWrongDomain is given the domain that was most likely meant, or nil.
func (c *checker) warnOfWrongDomain(made *call, meant *domain, names []string) {
	fix := "use one of " + usertext.Listed(names)
	if meant != nil {
		meant.isMisnamed = true
		fix = fmt.Sprintf("write %q, as at %s", meant.Name, c.places.ofDomain(meant))
	}
	c.warnings.add(made.domainAt, "the rules have no domain %q, so every request passes; %s", made.domainName, fix)
}

// ourServices returns the clusters that lead to Tollgate, or none if nothing tells them apart.
func ourServices(calls []*call, domains []string) map[string]bool {
	services := map[string]bool{}
	isNear := map[string]bool{}
	for _, made := range calls {
		if _, known := isNear[made.domainName]; !known {
			isNear[made.domainName] = made.domain != nil || usertext.Closest(made.domainName, domains) != ""
		}
		service := made.filter.service()
		if isNear[made.domainName] || strings.Contains(strings.ToLower(service), "tollgate") {
			services[service] = true
		}
	}
	return services
}

// isEnvoyGateways knows the calls for Envoy Gateway's policies by its cluster, and by the form of
// its domains: namespace/gateway/listener, or namespace/policy.
func isEnvoyGateways(made *call) bool {
	return made.filter.service() == "ratelimit_cluster" && strings.Contains(made.domainName, "/") &&
		!strings.Contains(made.filter.name(), "tollgate")
}

// warnOfMisnamedOverrides finds the per-route configs that Envoy accepts and gives to no filter.
func (c *checker) warnOfMisnamedOverrides() {
	if len(c.ours) == 0 {
		return
	}
	for _, o := range c.envoy.overrides {
		// A patch may count on a filter that is in the config to which it applies.
		seesAllFilters := len(c.envoy.patches) == 0
		isWanted := slices.ContainsFunc(o.descriptors, c.matchesAnyRule)
		if slices.Contains(c.envoy.filterNames, o.filterName) || !isWanted {
			continue
		}
		why := fmt.Sprintf("no filter is named %q", o.filterName)
		keepBack(o.descriptors, why)
		if seesAllFilters {
			c.warnings.add(o.at, "Envoy ignores this config, since %s; put it under the name that the filter has at %s",
				why, c.ours[0].filter.at.Where())
		}
	}
}

func (c *checker) matchesAnyRule(sent *descriptor) bool {
	for _, d := range c.domains {
		if len(d.match(sent)) > 0 {
			return true
		}
	}
	return false
}
