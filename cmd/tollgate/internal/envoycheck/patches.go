package envoycheck

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A patch is a part of a config whose rest we do not see. Istio and Envoy Gateway apply theirs to
// a config that they make, and a fragment is pasted into one. The check takes that config to have
// whatever hosts and routes the patches name, and no rate limits of its own.
type patch struct {
	selector
	level level
	// filters are what a patch at filterLevel adds or, if merges is set, changes.
	filters []*filter
	merges  bool
	// scope is what a patch at any other level merges in.
	scope *scope
}

// A level is the kind of thing that a patch applies to.
type level int

const (
	filterLevel level = iota
	tableLevel
	hostLevel
	routeLevel
)

// A selector says where a patch applies. A field that is empty stands for all.
type selector struct {
	// proxy holds what chooses a proxy and its listener, such as a context, a port and labels.
	proxy       map[string]string
	host, route string
}

// meets reports whether some request could come under both selectors.
func (s selector) meets(other selector) bool {
	for key, value := range s.proxy {
		if !agree(value, other.proxy[key]) {
			return false
		}
	}
	return agree(s.host, other.host) && agree(s.route, other.route)
}

// covers reports whether all that comes under another selector comes under this one.
func (s selector) covers(other selector) bool {
	holds := func(wide, narrow string) bool { return wide == "" || wide == narrow }
	for key, value := range s.proxy {
		if !holds(value, other.proxy[key]) {
			return false
		}
	}
	return holds(s.host, other.host) && holds(s.route, other.route)
}

// and returns the selector of what comes under two that meet.
func (s selector) and(other selector) selector {
	both := selector{proxy: map[string]string{}, host: cmp.Or(s.host, other.host), route: cmp.Or(s.route, other.route)}
	maps.Copy(both.proxy, s.proxy)
	for key, value := range other.proxy {
		both.proxy[key] = cmp.Or(value, both.proxy[key])
	}
	return both
}

func (e *envoyConfig) addFilterPatch(list part, where selector) *patch {
	added := &patch{selector: where, level: filterLevel, filters: e.readFilters(list)}
	e.patches = append(e.patches, added)
	return added
}

func (e *envoyConfig) addScopePatch(at level, value part, where selector) {
	e.patches = append(e.patches, &patch{selector: where, level: at, scope: e.readScope(value)})
}

// readEnvoyFilter reads Istio's EnvoyFilter.
func (e *envoyConfig) readEnvoyFilter(object part) {
	e.recognised++
	for _, item := range object.get("spec", "config_patches").items() {
		where := istioSelector(object, item.get("match"))
		value := item.get("patch", "value")
		if !value.Present() {
			continue
		}
		switch item.get("apply_to").text() {
		case "HTTP_FILTER":
			e.addFilterPatch(value, where).merges = item.get("patch", "operation").text() == "MERGE"
		case "EXTENSION_CONFIG":
			e.discovered = append(e.discovered, e.readFilters(value)...)
		case "ROUTE_CONFIGURATION":
			e.addScopePatch(tableLevel, value, where)
			e.addHosts(value.get("virtual_hosts"), where)
		case "VIRTUAL_HOST":
			e.addHosts(value, where)
		case "HTTP_ROUTE":
			where.route = cmp.Or(value.get("name").text(), where.route)
			if item.get("patch", "operation").text() != "MERGE" {
				// The route is a new one, whichever route it is put beside.
				where.route = value.Where()
			}
			e.addScopePatch(routeLevel, value, where)
		default:
			e.search(value, where)
		}
	}
}

// addHosts adds a patch for each of some hosts, and for each of their routes.
func (e *envoyConfig) addHosts(hosts part, where selector) {
	for _, host := range hosts.items() {
		inHost := where
		inHost.host = cmp.Or(where.host, host.get("name").text())
		e.addScopePatch(hostLevel, host, inHost)
		for _, added := range host.get("routes").items() {
			inHost.route = added.or(host).Where()
			e.addScopePatch(routeLevel, added, inHost)
		}
	}
}

func istioSelector(object, match part) selector {
	spec := object.get("spec")
	table := match.get("route_configuration")
	where := selector{
		proxy: map[string]string{
			"context": strings.TrimSuffix(match.get("context").text(), "ANY"),
			"port":    table.get("port_number").or(match.get("listener", "port_number")).text(),
			"target":  spec.get("target_refs").firstItem().get("name").text(),
		},
		host:  table.get("vhost", "name").or(table.get("vhost", "domain_name")).text(),
		route: table.get("vhost", "route", "name").text(),
	}
	// What is in Istio's own namespace applies in all of them.
	if namespace := object.get("metadata", "namespace").text(); namespace != "istio-system" {
		where.proxy["namespace"] = namespace
	}
	if where.proxy["context"] != "SIDECAR_OUTBOUND" {
		// A gateway's listener has the port of its pod, and its routes that of its service.
		delete(where.proxy, "port")
	}
	for label, value := range spec.get("workload_selector", "labels").fields() {
		where.proxy["label "+label] = value.text()
	}
	return where
}

// readPatchPolicy reads the spec of Envoy Gateway's EnvoyPatchPolicy.
func (e *envoyConfig) readPatchPolicy(spec part) {
	e.recognised++
	for _, item := range spec.get("json_patches").items() {
		where := selector{proxy: map[string]string{"target": spec.get("target_ref", "name").text()}}
		operation := item.get("operation")
		value := operation.get("value")
		path := operation.get("json_path").text() + operation.get("path").text()
		switch {
		case !value.Present() || operation.get("op").text() == "test":
		case strings.HasSuffix(item.get("type").text(), ".RouteConfiguration"):
			e.addRoutePatchAt(path, value, where)
		case endsInFilters.MatchString(path):
			e.addFilterPatch(value, where)
		default:
			e.search(value, where)
		}
	}
}

// These read a JSON Pointer, or a JSONPath with one after it.
var (
	endsInFilters   = regexp.MustCompile(`http_filters(/[\d-]+|\[[^/]*\])?$`)
	endsInActions   = regexp.MustCompile(`rate_limits(/[\d-]+)?$`)
	endsInOverrides = regexp.MustCompile(`typed_per_filter_config(?:/([^/]+))?$`)
	hostInPath      = regexp.MustCompile(`virtual_hosts(?:\[\*\]|(/[\d-]+|\[.*?\]))?`)
	routeInPath     = regexp.MustCompile(`routes(?:\[\*\]|(/[\d-]+|\[.*?\]))?`)
)

// addRoutePatchAt adds a patch that sets a value at some path in a route configuration.
func (e *envoyConfig) addRoutePatchAt(path string, value part, where selector) {
	at := tableLevel
	if host := hostInPath.FindStringSubmatch(path); host != nil {
		at = hostLevel
		where.host = host[1]
	}
	if route := routeInPath.FindStringSubmatch(path); route != nil {
		at = routeLevel
		where.route = route[1]
	}

	set := &scope{at: value, overrides: map[string]*override{}}
	overrides := endsInOverrides.FindStringSubmatch(path)
	switch {
	case endsInActions.MatchString(path):
		set.plain = e.descriptors(value)
	case overrides == nil:
		set = e.readScope(value)
	case overrides[1] != "":
		name := strings.NewReplacer("~1", "/", "~0", "~").Replace(overrides[1])
		set.overrides[name] = e.readOverride(name, value)
	default:
		for name, typed := range value.fields() {
			set.overrides[name] = e.readOverride(name, typed)
		}
	}
	e.patches = append(e.patches, &patch{selector: where, level: at, scope: set})
}

// patchedChains returns a chain for each patch that adds a filter.
func (e *envoyConfig) patchedChains(unclaimed []*table) []chain {
	var chains []chain
	for _, p := range e.patches {
		if len(p.filters) == 0 {
			continue
		}
		made := chain{filters: e.patchedFilters(p.selector)}
		for _, t := range unclaimed {
			made.add(t)
		}
		if len(unclaimed) == 0 || slices.ContainsFunc(e.patches, func(q *patch) bool { return q.scope != nil }) {
			made.routes = append(made.routes, e.patchedRoutes(p.selector)...)
		}
		chains = append(chains, made)
	}
	return chains
}

// patchedFilters returns the filters that patches put wherever a selector applies.
func (e *envoyConfig) patchedFilters(where selector) []*filter {
	var filters []*filter
	for _, p := range e.patches {
		if !p.merges && p.covers(where) {
			filters = append(filters, p.filters...)
		}
	}
	for _, p := range e.patches {
		if !p.merges || !p.covers(where) {
			continue
		}
		for _, change := range p.filters {
			i := slices.IndexFunc(filters, func(f *filter) bool { return f.name() == change.name() && !f.isDiscovered })
			if i >= 0 && !change.isDiscovered {
				filters[i] = filters[i].mergedWith(change)
			} else if change.GetDomain() != "" {
				filters = append(filters, change)
			}
		}
	}
	return filters
}

// patchedRoutes returns a route for each way in which patches can meet on the proxies of a selector.
func (e *envoyConfig) patchedRoutes(proxies selector) []route {
	places := []selector{proxies}
	for _, at := range []level{tableLevel, hostLevel, routeLevel} {
		places = e.narrow(places, at)
	}
	var routes []route
	for _, where := range places {
		routes = append(routes, route{
			table: e.mergedScope(tableLevel, where),
			host:  e.mergedScope(hostLevel, where),
			own:   e.mergedScope(routeLevel, where),
		})
	}
	return routes
}

// narrow adds to some selectors each part of them that a patch at one level singles out.
func (e *envoyConfig) narrow(places []selector, at level) []selector {
	all := slices.Clone(places)
	for _, where := range places {
		for _, p := range e.patches {
			if p.level == at && p.meets(where) && !p.covers(where) {
				all = append(all, where.and(p.selector))
			}
		}
	}
	return all
}

// mergedScope merges patches as protobuf does: a list grows, and a map's entry is replaced.
func (e *envoyConfig) mergedScope(at level, where selector) *scope {
	merged := &scope{overrides: map[string]*override{}}
	for _, p := range e.patches {
		if p.level != at || !p.covers(where) {
			continue
		}
		merged.at = p.scope.at
		merged.plain = append(merged.plain, p.scope.plain...)
		merged.includesHost = merged.includesHost || p.scope.includesHost
		maps.Copy(merged.overrides, p.scope.overrides)
	}
	return merged
}
