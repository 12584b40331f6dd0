package envoygen

import "slices"

// patches returns the configPatches. Istio applies those of one kind in order, and skips without
// a word any whose match fails, so each matches only what every HTTP listener has.
func (i *Istio) patches(proxy *Proxy, manager Map) List {
	var patches List
	early, late := splitAtAuth(proxy.Filters)
	// Each goes before the last one, so they are given in reverse.
	for _, filter := range slices.Backward(early) {
		patches = append(patches, istioPatch("HTTP_FILTER", i.matchManager(nil), "INSERT_FIRST", filter.Value()))
	}
	for _, filter := range late {
		match := i.matchManager(Map{Set("name", Text(routerName))})
		patches = append(patches, istioPatch("HTTP_FILTER", match, "INSERT_BEFORE", filter.Value()))
	}

	value := Map{Set("name", Text(managerName)), Set("typed_config", Typed(managerMessage, manager...))}
	patches = append(patches, istioPatch("NETWORK_FILTER", i.matchManager(nil), "MERGE", value))
	if len(proxy.Host) > 0 {
		patches = append(patches, istioPatch("VIRTUAL_HOST", i.matchHosts(), "MERGE", proxy.Host))
	}
	return patches
}

func istioPatch(applyTo string, match Map, operation string, value Value) Value {
	value, comment := liftComment(value)
	return Noted{comment, Map{
		Set("applyTo", Text(applyTo)),
		Set("match", match),
		Set("patch", Map{Set("operation", Text(operation)), Set("value", value)}),
	}}
}

// matchManager matches the connection managers, or one HTTP filter of each.
func (i *Istio) matchManager(subFilter Value) Map {
	filter := Map{Set("name", Text(managerName)), Set("subFilter", subFilter)}
	return Map{
		Set("context", i.context()),
		Set("listener", Map{Set("portNumber", i.portNumber()), Set("filterChain", Map{Set("filter", filter)})}),
	}
}

func (i *Istio) matchHosts() Map {
	match := Map{Set("context", i.context())}
	if i.port != 0 {
		match = append(match, Set("routeConfiguration", Map{Set("portNumber", i.portNumber())}))
	}
	return match
}

func (i *Istio) context() Text {
	if i.sidecar {
		return "SIDECAR_INBOUND"
	}
	return "GATEWAY"
}

// portNumber is nil for all ports.
func (i *Istio) portNumber() Value {
	if i.port == 0 {
		return nil
	}
	return Int(i.port)
}
