package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// The filter has Envoy's default timeout of 20 ms, and turns a miss into a 500.
const filter = `{name: ratelimit, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit,
  domain: bench, failure_mode_deny: true,
  rate_limit_service: {transport_api_version: V3, grpc_service: {envoy_grpc: {cluster_name: service}}}}}`

// plainConfig sends one descriptor, and has a second listener to forward to.
func plainConfig(w workload, at site, limited bool, front, back string) string {
	const rateLimits = "[{actions: [{request_headers: {header_name: ':path', descriptor_key: a}}]}]"
	config := testenv.EnvoyConfig(filter, rateLimits, "service", "")
	if !limited {
		config = strings.Replace(config, filter+", ", "", 1)
	} else if w.rate == 0 {
		// A saturated Envoy can miss its own timeout.
		config = strings.Replace(config, "domain: bench,", "domain: bench, timeout: 5s,", 1)
	}
	return strings.NewReplacer("10000", front, "10001", back, "8081", at.grpc).Replace(config)
}

// apiConfig answers every request as a model's API would, with its usage.
var apiConfig = fmt.Sprintf(`{static_resources: {listeners: [{address: {socket_address: {address: 127.0.0.1, port_value: PORT}},
  filter_chains: [{filters: [{name: http, typed_config: {
    "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager, stat_prefix: api,
    http_filters: [{name: router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}}],
    route_config: {virtual_hosts: [{name: all, domains: ["*"], routes: [{match: {prefix: /},
      response_headers_to_add: [{header: {key: content-type, value: application/json}, append_action: OVERWRITE_IF_EXISTS_OR_ADD}],
      direct_response: {status: 200, body: {inline_string: '{"choices": [{"text": "hello"}], "usage": {"total_tokens": %d}}'}}}]}]}}}]}]}]}}`,
	usedTokens)

// generatedConfig is what tollgate envoy writes for the rules. Unless it is limited, it keeps
// only the last of its HTTP filters, which is the router.
func generatedConfig(at site, limited bool, front, back string) (string, error) {
	generate := exec.Command(filepath.Join(at.bin, "tollgate"), "envoy", "--rules", at.rulesFile(),
		"--listen", loopback(front), "--upstream", loopback(back), "--service", loopback(at.grpc), "--service-timeout", "5s")
	config, err := generate.Output()
	if err != nil || limited {
		return string(config), err
	}
	var document yaml.Node
	if err := yaml.Unmarshal(config, &document); err != nil {
		return "", err
	}
	keepOnlyRouter(&document)
	config, err = yaml.Marshal(&document)
	return string(config), err
}

func keepOnlyRouter(node *yaml.Node) {
	for i, child := range node.Content {
		if node.Kind == yaml.MappingNode && child.Value == "http_filters" {
			filters := node.Content[i+1]
			filters.Content = filters.Content[len(filters.Content)-1:]
		}
		keepOnlyRouter(child)
	}
}
