package test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// Istio and Envoy Gateway are too large to build here. So these tests apply the few kinds of
// patch that tollgate envoy writes to a listener like theirs, and fail on any other kind.

type yamlObject = map[string]any

// A patchedGateway is the parts of a config that the patches add to.
type patchedGateway struct {
	filters, cleaners, clusters, hiddenHeaders []any
}

func (g *patchedGateway) insertBeforeRouter(filter any) {
	g.filters = slices.Insert(g.filters, len(g.filters)-1, filter)
}

func (g *patchedGateway) applyEnvoyFilter(t *testing.T, text string) {
	var filter struct {
		Spec struct {
			Patches []struct {
				ApplyTo string `yaml:"applyTo"`
				Patch   struct {
					Operation string
					Value     yamlObject
				}
			} `yaml:"configPatches"`
		}
	}
	testenv.Must(t, yaml.Unmarshal([]byte(text), &filter))
	for _, p := range filter.Spec.Patches {
		value := p.Patch.Value
		switch kind := p.ApplyTo + " " + p.Patch.Operation; kind {
		case "HTTP_FILTER INSERT_FIRST":
			g.filters = slices.Insert(g.filters, 0, any(value))
		case "HTTP_FILTER INSERT_BEFORE":
			g.insertBeforeRouter(value)
		case "NETWORK_FILTER MERGE":
			g.cleaners = value["typed_config"].(yamlObject)["early_header_mutation_extensions"].([]any)
		case "VIRTUAL_HOST MERGE":
			g.hiddenHeaders = value["response_headers_to_remove"].([]any)
		default:
			t.Fatalf("an unknown patch: %s", kind)
		}
	}
	g.clusters = append(g.clusters, parseYAML(t, `{name: "outbound|8081||tollgate.default.svc.cluster.local", http2_protocol_options: {},
  load_assignment: {cluster_name: mesh, endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}}]}]}}`))
}

func (g *patchedGateway) applyPatchPolicy(t *testing.T, text string) {
	var policy struct {
		Spec struct {
			Patches []struct {
				Operation struct {
					Path     string
					JSONPath string `yaml:"jsonPath"`
					Value    any
				}
			} `yaml:"jsonPatches"`
		}
	}
	testenv.Must(t, yaml.Unmarshal([]byte(text), &policy))
	for _, p := range policy.Spec.Patches {
		value := p.Operation.Value
		switch place := p.Operation.JSONPath + p.Operation.Path; place {
		case "":
			g.clusters = append(g.clusters, value)
		case "$..http_filters[0]":
			g.filters = slices.Insert(g.filters, 0, value)
		case "$..http_filters[?(@.name == 'envoy.filters.http.router')]":
			g.insertBeforeRouter(value)
		case "$..filters[?(@.name == 'envoy.filters.network.http_connection_manager')].typed_config/early_header_mutation_extensions/-":
			g.cleaners = append(g.cleaners, value)
		case "/response_headers_to_remove/-":
			g.hiddenHeaders = append(g.hiddenHeaders, value)
		default:
			t.Fatalf("an unknown patch: %s", place)
		}
	}
}

func parseYAML(t *testing.T, text string) (value any) {
	testenv.Must(t, yaml.Unmarshal([]byte(text), &value))
	return value
}

const gatewaySecret = "a secret of thirty-two characters"

func gatewayToken(claims string) string {
	encode := base64.RawURLEncoding.EncodeToString
	text := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(claims))
	mac := hmac.New(sha256.New, []byte(gatewaySecret))
	mac.Write([]byte(text))
	return "Bearer " + text + "." + encode(mac.Sum(nil))
}

// newGateway has a filter that verifies tokens, and leaves their claims under a key.
func newGateway(t *testing.T, payload string) *patchedGateway {
	keys := `{"keys":[{"kty":"oct","k":"` + base64.RawURLEncoding.EncodeToString([]byte(gatewaySecret)) + `"}]}`
	return &patchedGateway{filters: []any{
		parseYAML(t, `{name: envoy.filters.http.jwt_authn, typed_config: {
  "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication,
  providers: {p: {payload_in_metadata: `+payload+`, local_jwks: {inline_string: '`+keys+`'}}},
  rules: [{match: {prefix: /}, requires: {provider_name: p}}]}}`),
		parseYAML(t, `{name: envoy.filters.http.router, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}}`),
	}}
}

// bootstrap returns the whole config. Its API is at the port API_PORT.
func (g *patchedGateway) bootstrap(t *testing.T) string {
	text := func(value any) string {
		data, err := json.Marshal(value)
		testenv.Must(t, err)
		return string(data)
	}
	api := parseYAML(t, `{name: api, load_assignment: {cluster_name: api,
  endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: API_PORT}}}}]}]}}`)
	return `{static_resources: {clusters: ` + text(append(g.clusters, api)) + `,
  listeners: [{address: {socket_address: {address: 127.0.0.1, port_value: 10000}}, filter_chains: [{filters: [{name: manager, typed_config: {
    "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager,
    stat_prefix: gateway, use_remote_address: true, http_filters: ` + text(g.filters) + `,
    early_header_mutation_extensions: ` + text(g.cleaners) + `,
    route_config: {response_headers_to_remove: ` + text(g.hiddenHeaders) + `,
      virtual_hosts: [{name: all, domains: ["*"], routes: [{match: {prefix: /}, route: {cluster: api}}]}]}}}]}]}]}}`
}

func TestGatewayPatchesLimitInEnvoy(t *testing.T) {
	t.Parallel()
	for target, c := range map[string]struct {
		payload string
		flags   []string
		apply   func(*patchedGateway, *testing.T, string)
	}{
		"istio":         {"payload", nil, (*patchedGateway).applyEnvoyFilter},
		"envoy-gateway": {"users", []string{"--jwt-payload", "users", "--service", "127.0.0.1:8081"}, (*patchedGateway).applyPatchPolicy},
	} {
		t.Run(target, func(t *testing.T) {
			t.Parallel()
			rules := t.TempDir()
			testenv.WriteFile(t, filepath.Join(rules, "api.yaml"), testenv.ReadFile(t, example(target, "plans", "rules.yaml")))
			testenv.WriteFile(t, filepath.Join(rules, "edge.yaml"),
				"domain: edge\nentries: {q: {query: q, optional: true}}\ndescriptors: [{key: q, rate_limit: {unit: day, requests_per_unit: 1}}]")
			status, output := run(t, append([]string{"envoy", "--rules", rules, "--for", target, "--before-auth", "edge", "--service-timeout", "20s"}, c.flags...)...)
			if status != 0 {
				t.Fatal(output)
			}
			gateway := newGateway(t, c.payload)
			c.apply(gateway, t, output)
			testenv.OnEnvoy(t, testenv.OldestEnvoy, func(t *testing.T) { checkGateway(t, gateway, serve(t, rules)) })
		})
	}
}

func checkGateway(t *testing.T, gateway *patchedGateway, s *service) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("x-used", "600")
		w.Header().Set("x-ratelimit-limit", "the API's own")
		fmt.Fprint(w, r.Header.Get("x-tollgate-flags"))
	}))
	defer api.Close()
	envoy := startEnvoy(t, gateway.bootstrap(t), s, `"API_PORT"`, testenv.Port(api.Listener.Addr().String()))

	// A free user has one place, so the second request also shows that the first gave it back.
	free := gatewayToken(`{"sub":"alice"}`)
	for _, want := range []int{200, 200} {
		equal(t, "a free user's status", envoy.getSettled(s, "/", "authorization", free).status, want)
	}
	equal(t, "the status once the budget is spent", envoy.get("/", "authorization", free).status, 429)

	r := envoy.get("/", "authorization", gatewayToken(`{"sub":"bob","tier":"pro"}`), "x-tollgate-flags", "forged")
	equal(t, "a pro user's status, and what the API saw", fmt.Sprint(r.status, r.body), "200")
	limits := strings.Join(r.header.Values("x-ratelimit-limit"), " | ")
	equal(t, "the API's own header being in "+limits, strings.Contains(limits, "API"), false)

	equal(t, "the status with no token", envoy.get("/?q=1").status, 401)
	equal(t, "the second such status", envoy.get("/?q=1").status, 429)
}
