package envoygen

import (
	"slices"
	"strings"
)

// These paths find every connection manager of a listener. Plain HTTP has one, in the default
// filter chain, and HTTPS has one in a further chain for each host name.
const (
	everyManager     = "$..filters[?(@.name == '" + managerName + "')].typed_config"
	everyRouter      = "$..http_filters[?(@.name == '" + routerName + "')]"
	everyFirstFilter = "$..http_filters[0]"
)

const (
	clusterType  = "type.googleapis.com/envoy.config.cluster.v3.Cluster"
	listenerType = "type.googleapis.com/envoy.config.listener.v3.Listener"
	routesType   = "type.googleapis.com/envoy.config.route.v3.RouteConfiguration"
)

// clusterPatch adds a cluster for the service. Envoy Gateway's own will not do: it is there only
// while a route has a global limit, and its circuit breaker is too low for held calls.
func clusterPatch(proxy *Proxy) (Value, error) {
	cluster, err := proxy.serviceCluster()
	if err != nil {
		return nil, err
	}
	// The Service has this name in any namespace, and serves only TLS.
	if strings.HasPrefix(proxy.Options.Service, "envoy-ratelimit.") {
		context := Map{
			Set("alpn_protocols", Texts("h2")),
			Set("tls_params", Map{Set("tls_maximum_protocol_version", Text("TLSv1_3"))}),
			Set("validation_context", Map{Set("trusted_ca", Map{Set("filename", Text(gatewayCA))})}),
		}
		cluster = append(cluster, Set("transport_socket", Map{
			Set("name", Text("envoy.transport_sockets.tls")),
			Set("typed_config", Typed("envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext", Set("common_tls_context", context))),
		}).Why("Envoy Gateway signs its rate limit service's certificate."))
	}
	return addPatch(clusterType, proxy.Options.Cluster, cluster, Set("path", Text(""))), nil
}

// listenerPatches adds the filters to a listener. Paths and the client's address are left to
// Envoy Gateway, whose defaults are as strict as those of a whole config.
func listenerPatches(proxy *Proxy, listener string) List {
	var patches List
	early, late := splitAtAuth(proxy.Filters)
	// To add at a place in a list is to insert before what is there, so these go in reverse.
	for _, filter := range slices.Backward(early) {
		patches = append(patches, addPatch(listenerType, listener, filter.Value(), Set("jsonPath", Text(everyFirstFilter))))
	}
	for _, filter := range late {
		patches = append(patches, addPatch(listenerType, listener, filter.Value(), Set("jsonPath", Text(everyRouter))))
	}

	// Each list may hold something of the user's already, so these append.
	extensions, _ := proxy.Manager.Get(headerCleaningKey).(List)
	for _, extension := range extensions {
		patches = append(patches, addPatch(listenerType, listener, extension,
			Set("jsonPath", Text(everyManager)), Set("path", Text("/"+headerCleaningKey+"/-"))))
	}
	if portNameForm.MatchString(listener) {
		return patches // its routes have names that cannot be told from its own
	}
	for _, field := range pick(proxy.Host, "response_headers_to_remove") {
		headers, _ := field.Value.(List)
		comment := field.Comment
		for _, header := range headers {
			patches = append(patches, addPatch(routesType, listener, Noted{comment, header}, Set("path", Text("/"+field.Key+"/-"))))
			comment = ""
		}
	}
	return patches
}

// addPatch returns an item of jsonPatches that adds a value at some place in a resource.
func addPatch(resourceType, name string, value Value, place ...Field) Value {
	value, comment := liftComment(value)
	return Noted{comment, Map{
		Set("type", Text(resourceType)),
		Set("name", Text(name)),
		Set("operation", slices.Concat(Map{Set("op", Text("add"))}, place, Map{Set("value", value)})),
	}}
}
