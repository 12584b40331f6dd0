package testenv

// EnvoyConfig returns a proxy on port 10000 with a rate limit filter and a virtual
// host's rate_limits, both in YAML's flow style. The service is on 8081, as the named
// cluster, and a backend that answers 200 is on 10001. Callers replace those ports with
// free ones. transportSocket is further keys of the service's cluster, each with its comma.
func EnvoyConfig(filter, rateLimits, cluster, transportSocket string) string {
	proxy := envoyListener("10000", filter+", ", `rate_limits: `+rateLimits+`, routes: [{match: {prefix: /}, route: {cluster: backend}}]`)
	backend := envoyListener("10001", "", `routes: [{match: {prefix: /}, direct_response: {status: 200}}]`)
	return `{static_resources: {listeners: [` + proxy + ", " + backend + `],
  clusters: [{name: backend, ` + envoyAssignment("10001") + `}, {name: "` + cluster + `", ` + envoyAssignment("8081") + `, ` +
		transportSocket + `
  typed_extension_protocol_options: {envoy.extensions.upstreams.http.v3.HttpProtocolOptions: {
  "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions, ` +
		`explicit_http_config: {http2_protocol_options: {}}}}}]}}`
}

// envoyListener returns an HTTP listener with some filters before its router, and the keys of its one virtual host.
func envoyListener(port, filters, host string) string {
	const router = `{name: router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}}`
	return `{` + envoyAddress(port) + `, filter_chains: [{filters: [{name: http, typed_config: {
  "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager, stat_prefix: http,
  http_filters: [` + filters + router + `],
  route_config: {virtual_hosts: [{name: all, domains: ["*"], ` + host + `}]}}}]}]}`
}

// envoyAssignment returns the key that gives a cluster one endpoint.
func envoyAssignment(port string) string {
	return `load_assignment: {cluster_name: c, endpoints: [{lb_endpoints: [` + envoyEndpoint(port) + `]}]}`
}

func envoyEndpoint(port string) string { return `{endpoint: {` + envoyAddress(port) + `}}` }

func envoyAddress(port string) string {
	return `address: {socket_address: {address: 127.0.0.1, port_value: ` + port + `}}`
}
