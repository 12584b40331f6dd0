package main

import (
	"os"
	"strings"
	"testing"
)

func TestGatewayExamplesAreCurrent(t *testing.T) {
	t.Chdir("../..")
	for file, command := range map[string]string{
		"examples/istio/plans/envoy-filter.yaml":         "envoy --rules examples/istio/plans/rules.yaml --for istio",
		"examples/envoy-gateway/plans/patch-policy.yaml": "envoy --rules examples/envoy-gateway/plans/rules.yaml --for envoy-gateway --jwt-payload users",
	} {
		stored, err := os.ReadFile(file)
		if output, _ := execute(strings.Fields(command)...); err != nil || output != string(stored) {
			t.Errorf("the example is out of date (%v). Run:\n\tgo run ./cmd/tollgate %s > %s", err, command, file)
		}
	}
}

// inGatewayFolder has a rule file for each thing that a gateway's patches depend on.
func inGatewayFolder(t *testing.T) {
	rules := func(entry, more string) string {
		return "domain: d\nentries: {k: " + entry + "}\ndescriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1" + more + "}}]"
	}
	inFolder(t,
		"header", rules("{header: x-user}", ""),
		"claim", rules("{jwt_claim: sub}", ""),
		"address", rules("{address: true}", ""),
		"path", rules("{expr: request.url_path}", ""),
		"queue", "domain: d\nentries: {k: {header: x-user}}\n"+
			"descriptors: [{key: k, rate_limit: {unit: minute, requests_per_unit: 1, burst: 10, algorithm: leaky_bucket}}]",
	)
}

func TestGatewayTargetsRefuseWhatWouldNotLimit(t *testing.T) {
	inGatewayFolder(t)
	const sidecar = "--for istio --sidecar --workload app=api --namespace shop"
	for flags, want := range map[string]string{
		"header --for istio --service tollgate:8081":            "full name",
		"header --for istio --service tollgate.shop.svc:8081":   "full name",
		"header --for istio --service 10.0.0.1:8081":            "full name",
		"header --for istio --sidecar":                          "--workload app=api",
		"header --for istio --workload app=api":                 "--namespace",
		"header --for istio --workload app=a/b --namespace n":   "not a Kubernetes label",
		"claim --for istio --jwt-issuer me":                     "RequestAuthentication",
		"claim --for istio --jwt-payload mine":                  "--jwt-payload cannot",
		"address " + sidecar:                                    "needs --trusted-hops",
		"claim --for envoy-gateway":                             "name of the provider",
		"claim --for envoy-gateway --jwks keys.json":            "SecurityPolicy",
		"header --for envoy-gateway --upstream api:80":          "your own listeners and routes",
		"header --for envoy-gateway --gateway eg":               "NAMESPACE/NAME",
		"header --for envoy-gateway --gateway-listener=":        "needs the name of a listener",
		"header --for envoy-gateway --gateway-listener a/b/web": "not a Kubernetes name",
	} {
		if output, ok := execute(strings.Fields("envoy --rules " + flags)...); ok || !strings.Contains(output, want) {
			t.Errorf("%s: want an error with %q, got:\n%s", flags, want, output)
		}
	}
}

func TestGatewayTargetsChangeOnlyWhatTheRulesNeed(t *testing.T) {
	inGatewayFolder(t)
	const sidecar = "--for istio --sidecar --workload app=My_api --namespace shop"
	for _, c := range []struct {
		flags, text string
		times       int
	}{
		{"header --for istio", "merge_slashes", 0},
		{"path --for istio", "merge_slashes: true", 1},
		{"address --for istio", "xff_num_trusted_hops", 0},
		{"address --for istio --trusted-hops 2", "xff_num_trusted_hops: 2", 1},
		{"address " + sidecar + " --trusted-hops 2", "xff_num_trusted_hops: 1", 1},
		{"address " + sidecar + " --trusted-hops 0", "use_remote_address: true", 1},
		{"header " + sidecar + " --workload-port 80", "name: tollgate-my-api-80\n", 1},
		{"header " + sidecar, "GATEWAY", 0},
		{"header --for envoy-gateway", "/certs/ca.crt", 1},
		{"header --for envoy-gateway --service tollgate.shop:8081", "transport_socket", 0},
		{"header --for envoy-gateway --gateway-listener web,web", "name: tollgate.limit.d", 1},
		{"header --for envoy-gateway --gateway-listener tcp-80", "default/eg/", 0},
		{"address --for envoy-gateway --trusted-hops 2", "numTrustedHops: 2", 1},
		{"address --for envoy-gateway --trusted-hops 2", "xff_num_trusted_hops", 0},
		{"header --for envoy-gateway", "streamIdleTimeout", 0},
		{"queue --for envoy-gateway", "streamIdleTimeout", 1},
		{"queue --for envoy-gateway", "circuit_breakers", 1},
	} {
		output, ok := execute(strings.Fields("envoy --rules " + c.flags)...)
		if !ok || strings.Count(output, c.text) != c.times {
			t.Errorf("%s: want %q %d times in:\n%s", c.flags, c.text, c.times, output)
		}
	}
}
