package envoycheck

import (
	"fmt"
	"slices"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ratelimit/v3"
)

// A chain is some filters, with the routes of the requests that pass through them.
type chain struct {
	filters []*filter
	routes  []route
	// unseen is the place that names routes which are in none of the files, if any does.
	unseen part
}

func (c *chain) add(t *table) {
	c.routes = append(c.routes, t.routes...)
	if t.isPartial && len(c.filters) > 0 {
		c.unseen = c.filters[0].at
	}
}

// A call is what one filter sends for the requests of one route. It stands for both of the calls
// that Envoy makes: one before the request, and one when the stream is done.
type call struct {
	filter      *filter
	domainName  string
	domainAt    part
	descriptors []*descriptor
	// isPlain is set if the descriptors are a route's or a host's own rate_limits.
	isPlain bool
	// unseen is that of the chain. Its other routes could send anything.
	unseen part
	// request holds the calls of all filters for the same route, this one included.
	request *[]*call
	// domain is nil unless the rules have it.
	domain *domain
}

// calls returns all that Envoy would send to any rate limit service.
func (e *envoyConfig) calls() []*call {
	var all []*call
	for _, c := range e.chains() {
		filters := e.withDiscovered(c.filters)
		if len(c.routes) == 0 {
			// The filters' own descriptors can still be checked.
			c.routes = []route{{}}
		}
		for _, r := range c.routes {
			request := new([]*call)
			for _, f := range filters {
				made := f.callFor(r)
				made.unseen = c.unseen
				made.request = request
				*request = append(*request, made)
			}
			all = append(all, *request...)
		}
	}
	for _, f := range e.connectionFilters {
		made := f.callFor(route{})
		made.request = &[]*call{made}
		all = append(all, made)
	}
	for _, made := range all {
		for _, d := range made.descriptors {
			d.isSent = true
		}
	}
	return all
}

// chains joins each manager to its routes. Tables that no manager names go with the patches.
func (e *envoyConfig) chains() []chain {
	var chains []chain
	unclaimed := slices.Clone(e.tables)
	for _, m := range e.managers {
		made := chain{filters: m.filters}
		if m.table != nil {
			made.add(m.table)
			chains = append(chains, made)
			continue
		}
		isNamed := func(t *table) bool { return agree(m.tableName, t.name) }
		if !slices.ContainsFunc(e.tables, isNamed) {
			made.unseen = m.at
		}
		for _, t := range e.tables {
			if isNamed(t) {
				made.add(t)
			}
		}
		unclaimed = slices.DeleteFunc(unclaimed, isNamed)
		chains = append(chains, made)
	}
	return append(chains, e.patchedChains(unclaimed)...)
}

// withDiscovered puts in the configs that come over ECDS, and leaves out those that are not ours.
func (e *envoyConfig) withDiscovered(filters []*filter) []*filter {
	var known []*filter
	for _, f := range filters {
		if !f.isDiscovered {
			known = append(known, f)
			continue
		}
		for _, found := range e.discovered {
			if found.name() == f.name() && !found.isDiscovered {
				inPlace := *found
				inPlace.isDisabled = f.isDisabled
				known = append(known, &inPlace)
			}
		}
	}
	return known
}

// callFor returns a call with no descriptors if the filter sends nothing for the route.
func (f *filter) callFor(r route) *call {
	made := &call{filter: f, domainName: f.GetDomain(), domainAt: f.domainAt.or(f.at)}
	overrides, isOn := f.overridesOn(r)

	// Envoy takes the most specific override whole, and nothing from the others.
	chosen := new(override)
	for i, o := range overrides {
		if i == 0 {
			chosen = o
			continue
		}
		keepBack(o.descriptors, "the config at "+chosen.at.Where()+" takes its place")
	}
	if chosen.GetDomain() != "" {
		made.domainName = chosen.GetDomain()
		made.domainAt = chosen.at.get("domain")
	}

	plain := slices.Concat(r.own.plainDescriptors(), r.host.plainDescriptors())
	switch {
	case len(chosen.descriptors) > 0:
		made.descriptors = chosen.descriptors
		keepBack(slices.Concat(f.descriptors, plain), "the rate_limits at "+chosen.at.Where()+" take its place")
	case len(f.descriptors) > 0:
		made.descriptors = f.descriptors
		keepBack(plain, "the filter's own rate_limits at "+f.at.Where()+" take its place")
	default:
		made.descriptors = f.ofStage(r.plainDescriptors(chosen.GetVhRateLimits()))
		made.isPlain = true
	}

	switch {
	case !isOn:
		keepBack(made.descriptors, "the filter is disabled there")
		made.descriptors = nil
	case r.hasNoUpstream:
		keepBack(made.descriptors, "Envoy limits no route with a direct_response or a redirect")
		made.descriptors = nil
	}
	return made
}

// overridesOn returns the filter's configs on a route, the most specific first, and whether the
// filter runs there. The most specific scope that names the filter decides that.
func (f *filter) overridesOn(r route) (configs []*override, isOn bool) {
	var named []*override
	for _, s := range r.scopes() {
		for _, name := range slices.Compact(slices.Clone(f.names)) {
			if o := s.overrides[name]; o != nil {
				named = append(named, o)
			}
		}
	}
	isOn = !f.isDisabled
	if len(named) > 0 {
		isOn = !named[0].isDisabled
	}
	return slices.DeleteFunc(named, func(o *override) bool { return o.RateLimitPerRoute == nil }), isOn
}

// plainDescriptors returns the route's own rate_limits, and its host's if those apply too.
func (r route) plainDescriptors(option ratelimitv3.RateLimitPerRoute_VhRateLimitsOptions) []*descriptor {
	own := r.own.plainDescriptors()
	hosts := r.host.plainDescriptors()
	includesHost := r.own != nil && r.own.includesHost
	switch {
	case includesHost || option == ratelimitv3.RateLimitPerRoute_INCLUDE:
		return slices.Concat(own, hosts)
	case option == ratelimitv3.RateLimitPerRoute_IGNORE:
		keepBack(hosts, "vh_rate_limits is IGNORE")
		return own
	case len(own) > 0:
		// This is so even if the route's are all for another stage.
		keepBack(hosts, "the route's rate_limits at "+own[0].at.Where()+" take its place without vh_rate_limits: INCLUDE")
		return own
	default:
		return hosts
	}
}

func (f *filter) ofStage(all []*descriptor) []*descriptor {
	var kept []*descriptor
	for _, d := range all {
		stage := d.GetStage().GetValue()
		if stage == f.GetStage() {
			kept = append(kept, d)
			continue
		}
		keepBack([]*descriptor{d}, fmt.Sprintf("its stage is %d and the filter's is %d", stage, f.GetStage()))
	}
	return kept
}
