package testenv

// EnvoyConfig returns a proxy on port 10000 with a rate limit filter and a virtual
// host's rate_limits, both in flow style. The service is on 8081, and a backend
// that answers 200 on 10001.
func EnvoyConfig(filter, rateLimits, cluster, transportSocket string) string {
	listener := func(port, filters, host string) string {
		return `{address: {socket_address: {address: 127.0.0.1, port_value: ` + port + `}}, filter_chains: [{filters: [{name: http, typed_config: {
  "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager, stat_prefix: http,
  http_filters: [` + filters + `{name: router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}}],
  route_config: {virtual_hosts: [{name: all, domains: ["*"], ` + host + `}]}}}]}]}`
	}
	endpoint := func(port string) string {
		return `load_assignment: {cluster_name: c, endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: ` + port + `}}}}]}]}`
	}
	return `{static_resources: {listeners: [` +
		listener("10000", filter+", ", `rate_limits: `+rateLimits+`, routes: [{match: {prefix: /}, route: {cluster: backend}}]`) + ", " +
		listener("10001", "", `routes: [{match: {prefix: /}, direct_response: {status: 200}}]`) + `],
  clusters: [{name: backend, ` + endpoint("10001") + `}, {name: "` + cluster + `", ` + endpoint("8081") + `, ` + transportSocket + `
  typed_extension_protocol_options: {envoy.extensions.upstreams.http.v3.HttpProtocolOptions: {
  "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions, explicit_http_config: {http2_protocol_options: {}}}}}]}}`
}
