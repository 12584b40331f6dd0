package envoycheck

import (
	"slices"
	"strings"

	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ratelimit/v3"
)

// A table is a route configuration.
type table struct {
	name   string
	routes []route
	// isPartial is set if further hosts come over VHDS.
	isPartial bool
}

// A route is all that bears on the requests that take one route. Any scope may be nil.
type route struct {
	table, host, own, cluster *scope
	// hasNoUpstream is set for a redirect or a direct response.
	hasNoUpstream bool
}

// scopes returns the route's scopes, the most specific first.
func (r route) scopes() []*scope {
	return slices.DeleteFunc([]*scope{r.cluster, r.own, r.host, r.table}, func(s *scope) bool { return s == nil })
}

// A scope is what a table, a host, a route or one of its weighted clusters says of rate limits.
type scope struct {
	at part
	// plain holds the rate_limits of a host or a route itself, outside any filter's config.
	plain []*descriptor
	// includesHost is a route's include_vh_rate_limits.
	includesHost bool
	// overrides holds typed_per_filter_config, by the name of the filter.
	overrides map[string]*override
}

func (s *scope) plainDescriptors() []*descriptor {
	if s == nil {
		return nil
	}
	return s.plain
}

// An override is a filter's config for one scope.
type override struct {
	// RateLimitPerRoute is nil if the override only turns the filter on or off.
	*ratelimitv3.RateLimitPerRoute
	at          part
	filterName  string
	isDisabled  bool
	descriptors []*descriptor
}

func (e *envoyConfig) readTable(p part) *table {
	t := &table{name: p.get("name").text(), isPartial: p.has("vhds")}
	own := e.readScope(p)
	for _, host := range p.get("virtual_hosts").items() {
		t.routes = append(t.routes, e.readHost(host, own)...)
	}
	return t
}

func (e *envoyConfig) readHost(p part, inTable *scope) []route {
	own := e.readScope(p)
	var routes []route
	for _, item := range p.get("routes").items() {
		routes = append(routes, e.readRoute(item, inTable, own)...)
	}
	// A host may keep its routes in a matcher's tree.
	p.get("matcher").walk(func(inner part) bool {
		isRoute := inner.has("route") || inner.has("direct_response") || inner.has("redirect")
		if isRoute {
			routes = append(routes, e.readRoute(inner, inTable, own)...)
		}
		return !isRoute
	})
	if !p.has("routes") && !p.has("matcher") {
		// A fragment leaves the routes to the config that it goes into.
		routes = append(routes, route{table: inTable, host: own})
	}
	return routes
}

// readRoute returns one route for each weighted cluster, since each may have overrides.
func (e *envoyConfig) readRoute(p part, inTable, inHost *scope) []route {
	r := route{
		table:         inTable,
		host:          inHost,
		own:           e.readScope(p),
		hasNoUpstream: p.has("direct_response") || p.has("redirect"),
	}
	clusters := p.get("route", "weighted_clusters", "clusters").items()
	if len(clusters) == 0 {
		return []route{r}
	}
	var routes []route
	for _, cluster := range clusters {
		r.cluster = e.readScope(cluster)
		routes = append(routes, r)
	}
	return routes
}

func (e *envoyConfig) readScope(p part) *scope {
	s := &scope{
		at:           p,
		plain:        e.descriptors(p.get("rate_limits").or(p.get("route", "rate_limits"))),
		includesHost: p.get("route", "include_vh_rate_limits").Bool(),
		overrides:    map[string]*override{},
	}
	for name, typed := range p.get("typed_per_filter_config").fields() {
		s.overrides[name] = e.readOverride(name, typed)
	}
	return s
}

func (e *envoyConfig) readOverride(filterName string, typed part) *override {
	o := &override{at: typed, filterName: filterName}
	typeName, body := typed.unpack()
	if strings.HasSuffix(typeName, "route.v3.FilterConfig") {
		o.isDisabled = body.get("disabled").Bool()
		typed = body.get("config")
		typeName, body = typed.unpack()
	}
	if o.isDisabled {
		return o
	}
	if !strings.HasSuffix(typeName, ".RateLimitPerRoute") {
		e.readNeighbour(typed)
		return o
	}
	o.at = body
	o.RateLimitPerRoute = new(ratelimitv3.RateLimitPerRoute)
	decode(body, o.RateLimitPerRoute)
	o.descriptors = e.descriptors(body.get("rate_limits"))
	e.overrides = append(e.overrides, o)
	return o
}
