package envoycheck

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// shorthand spells out the words in capitals of the tests' configs and rules.
var shorthand = strings.NewReplacer(
	"PER_ROUTE", `"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute`,
	"LOCAL", `"@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit`,
	"FILTER_TYPE", `"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit`,
	"SWITCH", `"@type": type.googleapis.com/envoy.config.route.v3.FilterConfig`,
	"EXPR", `"@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor`,
	"USERS", `{actions: [{request_headers: {header_name: x-user, descriptor_key: user}}]}`,
	"USER", `{request_headers: {header_name: x-user, descriptor_key: user}}`,
	"RECEIPT", `{metadata: {descriptor_key: tollgate.receipt, metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: receipt_api}]}}}`,
	"TOKENS", `{generic_key: {descriptor_key: meter, descriptor_value: tokens}}`,
	"WHEN_DONE", `apply_on_stream_done: true`,
	"HOURLY", `unit: hour, requests_per_unit: 9`,
)

const (
	byUser   = "descriptors: [{key: user, rate_limit: {HOURLY}}]"
	inFlight = "descriptors: [{key: user, rate_limit: {max_concurrent: 2}}]"
	budget   = "meters: {tokens: {settle: {}}}\ndescriptors: [{key: user, rate_limit: {HOURLY, meter: tokens}}]"
)

// proxy returns a bootstrap with the filter's further fields on line 6, and the host's on line 8.
func proxy(filter, host string) string {
	return fmt.Sprintf(`static_resources:
  listeners:
    - filter_chains:
        - filters:
            - typed_config:
                http_filters: [{name: limit, typed_config: {FILTER_TYPE, domain: api, %s}}]
                route_config:
                  virtual_hosts: [{%s}]`, filter, host)
}

// sending returns a bootstrap whose filter has some descriptors of its own.
func sending(descriptors string) string {
	return proxy("rate_limits: ["+descriptors+"]", "routes: [{route: {}}]")
}

// A scenario wants one finding for each pattern, in order, and no others.
type scenario struct {
	name, rules, envoy string
	version            Version
	warnings, notes    []string
}

func play(t *testing.T, scenarios []scenario) {
	t.Helper()
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			report, err := check(t, s)
			if err != nil {
				t.Fatal(err)
			}
			expect(t, "warnings", report.Warnings, s.warnings)
			expect(t, "notes", report.Notes, s.notes)
		})
	}
}

func check(t *testing.T, s scenario) (Report, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.WriteFile("rules", []byte("domain: api\n"+shorthand.Replace(s.rules)), 0o600); err != nil {
		t.Fatal(err)
	}
	rules, err := config.Load([]string{"rules"}, config.RuleOptions{})
	if err != nil {
		t.Fatal(err)
	}
	files := []config.File{{Name: "envoy", Data: []byte(shorthand.Replace(s.envoy))}}
	return Check(rules, files, Options{RulePaths: []string{"rules"}, Version: s.version})
}

func expect(t *testing.T, kind string, got []yamlfile.Fault, patterns []string) {
	t.Helper()
	if len(got) != len(patterns) {
		t.Fatalf("%s: got %v, want %q", kind, got, patterns)
	}
	for i, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(got[i].Error()) {
			t.Errorf("%s: got %v, want %q", kind, got[i], pattern)
		}
	}
}

func want(patterns ...string) []string { return patterns }

func TestMatching(t *testing.T) {
	const nested = "descriptors:\n- key: user\n  descriptors:\n  - {key: op, value_regex: 'get.*', rate_limit: {HOURLY}}"
	op := func(value string) string {
		return "{generic_key: {descriptor_key: op, descriptor_value: " + value + "}}"
	}
	const optional = "{request_headers: {descriptor_key: team, skip_if_absent: true}}"
	const model = "{actions: [{request_headers: {descriptor_key: model}}]}"
	metered := func(meter string) string {
		return "meters: {m: " + meter + "}\ndescriptors: [{key: user, rate_limit: {HOURLY, meter: m}}]"
	}
	play(t, []scenario{
		{name: "a fixed value", rules: nested, envoy: sending("{actions: [USER, " + op("get_one") + "]}")},
		{name: "a wrong value", rules: nested, envoy: sending("{actions: [USER, " + op("put") + "]}"),
			warnings: want(`^envoy:6:.*"user" at rules:3 has no "op=put"`, `^rules:5:.*reach the rule "user,op~get`)},
		{name: "too short", rules: nested, envoy: sending("USERS"), warnings: want(`add an action for "op"`, "^rules:5")},
		{name: "too long", rules: byUser, envoy: sending("USERS, {actions: [USER, USER]}"), warnings: want("no level below")},
		{name: "an entry that may be absent", rules: byUser, envoy: sending("{actions: [" + optional + ", USER]}")},
		{name: "a limit in the call", rules: byUser,
			envoy: sending("USERS, {actions: [" + op("x") + "], limit: {dynamic_metadata: {}}}")},
		{name: "another mask", rules: "descriptors: [{key: masked_remote_address, value: 10.0.0.0/8, rate_limit: {HOURLY}}]",
			envoy:    sending("{actions: [{masked_remote_address: {v4_prefix_mask_len: 24}}]}"),
			warnings: want("can match", "can reach")},
		{name: "an unknown action", rules: byUser, envoy: sending("{actions: [{newer: {}}]}"), notes: want("unknown kind")},
		{name: "feeds nothing", rules: byUser, envoy: sending("USERS, " + model), warnings: want(`descriptor "model"`)},
		{name: "feeds a weight", rules: metered("{weights: [{match: {model: x}, weight: 2}]}"), envoy: sending("USERS, " + model)},
		{name: "feeds a formula", envoy: sending("USERS, " + model),
			rules: metered(`{weights: [{match: {user: x}, expr: "size(entries['model'])"}]}`)},
		{name: "feeds a plan", envoy: sending("USERS, " + model),
			rules: "plans: {free: [{name: n, HOURLY}]}\ndescriptors: [{key: user, plan: {by: user, from: model}}]"},
		{name: "feeds per", rules: "descriptors: [{key: user, rate_limit: {name: n, per: [model], HOURLY}}]",
			envoy: sending("USERS, " + model)},
		{name: "starves per", rules: "descriptors: [{key: user, rate_limit: {name: n, per: [model], HOURLY}}]",
			envoy: sending("USERS"), warnings: want(`^rules:2:.*goes by the entry "model"`)},
	})
}

// What each of these expects is what Envoy 1.36 to 1.40 were seen to send.
func TestWhichActionsEnvoySends(t *testing.T) {
	const rules = "descriptors: [{key: user, rate_limit: {HOURLY}}, {key: remote_address, rate_limit: {HOURLY}}]"
	const own = "route: {rate_limits: [{actions: [{remote_address: {}}]}]}"
	const hosts = "typed_per_filter_config: {limit: {PER_ROUTE, rate_limits: [USERS]}}, "
	onRoute := func(typed string) string {
		return "routes: [{route: {}, typed_per_filter_config: {limit: {" + typed + "}}}]"
	}
	const local = "typed_per_filter_config: {local: {LOCAL, descriptors: [{entries: [{key: remote_address}]}]}}"
	play(t, []scenario{
		{name: "a route hides its host", rules: rules, envoy: proxy("", "rate_limits: [USERS], routes: [{"+own+"}]"),
			warnings: want("without vh_rate_limits: INCLUDE")},
		{name: "unless it includes it", rules: rules, envoy: proxy("",
			"rate_limits: [USERS], routes: [{"+own+", typed_per_filter_config: {limit: {PER_ROUTE, vh_rate_limits: include}}}]")},
		{name: "the filter's own hide both", rules: rules, envoy: proxy("rate_limits: [USERS]", "routes: [{"+own+"}]"),
			warnings: want("the filter's own rate_limits")},
		{name: "another stage", rules: byUser, envoy: proxy("stage: 1", "rate_limits: [USERS]"), warnings: want("stage is 0")},
		{name: "an override has no stage", rules: byUser, envoy: proxy("stage: 1", hosts)},
		{name: "an empty override wins", rules: byUser, envoy: proxy("", hosts+onRoute("PER_ROUTE")), warnings: want("takes its place")},
		{name: "disabled", rules: byUser, envoy: proxy("", hosts+onRoute("SWITCH, disabled: true")), warnings: want("disabled")},
		{name: "enabled", rules: byUser, envoy: proxy("", hosts+onRoute("SWITCH, config: {}"))},
		{name: "a direct response", rules: byUser, envoy: proxy("", hosts+"routes: [{direct_response: {}}]"),
			warnings: want("direct_response")},
		{name: "a misnamed override", rules: byUser, envoy: proxy("", strings.Replace(hosts, "limit:", "other:", 1)),
			warnings: want("^envoy:8:.*Envoy ignores this config", `no filter is named "other"`)},
		{name: "a route's domain", rules: byUser, envoy: proxy("rate_limits: [USERS]", onRoute("PER_ROUTE, domain: apis")),
			warnings: want(`^envoy:8:.*no domain "apis".*write "api", as at rules:1`)},
		{name: "the local filter's", rules: byUser,
			envoy: proxy("", "rate_limits: [USERS, {actions: [{remote_address: {}}]}], "+local)},
		{name: "another service's", rules: byUser, notes: want("another service"),
			envoy: strings.Replace(proxy("", "rate_limits: [USERS, {actions: [{remote_address: {}}]}]"), "http_filters: [",
				"http_filters: [{name: b, typed_config: {FILTER_TYPE, domain: theirs, "+
					"rate_limit_service: {grpc_service: {envoy_grpc: {cluster_name: b}}}}}, ", 1)},
	})
}

func TestReceiptsAndAmounts(t *testing.T) {
	const frees = "USERS, {actions: [RECEIPT], WHEN_DONE}"
	const settles = `USERS, {actions: [RECEIPT, TOKENS], hits_addend: {format: "%RESP(x-used)%"}, WHEN_DONE}`
	but := func(text, old, other string) string {
		return sending(strings.Replace(shorthand.Replace(text), old, other, 1))
	}
	play(t, []scenario{
		{name: "places are freed", rules: inFlight, envoy: sending(frees)},
		{name: "places are held", rules: inFlight, envoy: sending("USERS"), warnings: want("at rules:2.*whole lease.*receipt_api")},
		{name: "a probe takes none", rules: inFlight, envoy: sending("{actions: [USER], hits_addend: {number: 0}}")},
		{name: "freed only with an amount", rules: "meters: {tokens: {}}\n" + inFlight, envoy: sending(settles), version: 40,
			notes: want("only if the response has an amount")},
		{name: "another domain's key", rules: inFlight, envoy: but(frees, "receipt_api", "receipt"), warnings: want("is not at")},
		{name: "another namespace", rules: inFlight, envoy: but(frees, "http.ratelimit", "http.rate_limit"),
			warnings: want("no receipt is in")},
		{name: "too early", rules: inFlight, envoy: sending("USERS, {actions: [RECEIPT]}"), warnings: want("add apply_on_stream_done")},
		{name: "settled", rules: budget, envoy: sending(settles), version: 40},
		{name: "never settled", rules: budget, envoy: sending(frees), warnings: want(`meter "tokens" at rules:2`)},
		{name: "a wrong meter", rules: budget, envoy: but(settles, "tokens", "token"), version: 40, warnings: want(`no meter "token"`)},
		{name: "no amount", rules: budget, envoy: sending("USERS, {actions: [RECEIPT, TOKENS], WHEN_DONE}"), warnings: want("no amount")},
		{name: "an old Envoy", rules: budget, envoy: sending(settles), version: 39, warnings: want("headers in Envoy 1.39")},
		{name: "an unknown Envoy", rules: budget, envoy: sending(settles), notes: want("give --envoy-version")},
		{name: "plain rate_limits", rules: budget, envoy: proxy("", "rate_limits: ["+settles+"]"), warnings: want("ignores hits_addend")},
		{name: "an expression", rules: budget, warnings: want("cannot see response.headers"), envoy: sending("USERS, {actions: " +
			`[RECEIPT, TOKENS, {extension: {typed_config: {EXPR, descriptor_key: amount, text: "response.headers.n"}}}], WHEN_DONE}`)},
	})
}

func TestTimeouts(t *testing.T) {
	const delays = "descriptors: [{key: user, rate_limit: {HOURLY, on_exceeded: {action: delay, max_delay: 500ms}}}]"
	const queues = "descriptors: [{key: user, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 5}}]"
	within := func(timeout string) string { return proxy("timeout: "+timeout, "rate_limits: [USERS]") }
	play(t, []scenario{
		{name: "the default", rules: delays, envoy: sending("USERS"), warnings: want("20ms by default.*rules:2.*500ms")},
		{name: "enough", rules: delays, envoy: within("{seconds: 1}")},
		{name: "none", rules: delays, envoy: within("0s")},
		{name: "a queue", rules: queues, envoy: within("0.25s"), warnings: want("up to 800ms.*set timeout: 1s")},
		{name: "a queue that fits", rules: queues, envoy: within("0.9s")},
	})
}

func TestKindsOfFile(t *testing.T) {
	envoyFilter := func(app, applyTo, value string) string {
		return fmt.Sprintf("{kind: EnvoyFilter, spec: {workloadSelector: {labels: {app: %s}}, configPatches: "+
			"[{applyTo: %s, patch: {operation: MERGE, value: %s}}]}}", app, applyTo, value)
	}
	const filter = "{name: limit, typedConfig: {FILTER_TYPE, domain: api}}"
	adds := envoyFilter("a", "HTTP_FILTER", filter)
	const listener = "{filterChains: [{filters: [{typedConfig: {httpFilters: [" + filter + "], rds: {routeConfigName: r}}}]}]}"
	play(t, []scenario{
		{name: "patches", rules: byUser, envoy: adds + "\n---\n" + envoyFilter("a", "VIRTUAL_HOST", "{rate_limits: [USERS]}")},
		{name: "patches for two workloads", rules: byUser, warnings: want("no rate limit filter applies there"),
			envoy: "{kind: List, items: [" + adds + ", " + envoyFilter("b", "HTTP_ROUTE", "{route: {rate_limits: [USERS]}}") + "]}"},
		{name: "a policy", rules: byUser, envoy: "{kind: EnvoyPatchPolicy, spec: {jsonPatches: [" +
			"{operation: {path: /default_filter_chain/filters/0/typed_config/http_filters/0, value: " + filter + "}}, " +
			"{type: a.RouteConfiguration, operation: {path: /virtual_hosts/0/rate_limits, value: [USERS]}}]}}"},
		{name: "routes apart", rules: byUser, envoy: listener + "\n---\n{name: r, virtualHosts: [{rateLimits: [USERS]}]}"},
		{name: "routes unseen", rules: byUser, envoy: listener, notes: want("routes are in none of the files")},
		{name: "listeners unseen", rules: byUser, envoy: "dynamic_resources: {lds_config: {}}", notes: want("give a config_dump")},
		{name: "JSON's escapes", rules: byUser, warnings: want(`no domain "\x{1F600}"`),
			envoy: `{"name": "envoy.filters.http.ratelimit", "typed_config": {"domain": "\ud83d\ude00"}}`},
		{name: "a config_dump", rules: "meters: {tokens: {}}\n" + byUser, warnings: want("in Envoy 1.37"), envoy: "configs:\n" +
			"- bootstrap: {node: {user_agent_build_version: {version: {major_number: 1, minor_number: 37}}}}\n" +
			"- dynamic_listeners: [{active_state: " + listener + ", draining_state: " + strings.Replace(listener, "api", "old", 1) + "}]\n" +
			"- dynamic_route_configs: [{route_config: {name: r, virtual_hosts: [{typed_per_filter_config: {limit: " +
			`{PER_ROUTE, rate_limits: [USERS, {actions: [USER], hits_addend: {format: "%RESP(n)%"}, WHEN_DONE}]}}}]}}]`},
		{name: "merge keys", rules: byUser,
			envoy: "!ignore kept: [&a {rate_limits: [USERS]}, {rate_limits: [{actions: [TOKENS]}]}]\n" + proxy("", "<<: *a")},
	})
}

func TestFilesThatCannotBeRead(t *testing.T) {
	for envoy, message := range map[string]string{
		byUser:                      "envoy: this has no listener",
		"a: [":                      "envoy:",
		proxy("timeout: 250ms", ""): "timeout must be in seconds",
	} {
		_, err := check(t, scenario{rules: byUser, envoy: envoy})
		if err == nil || !strings.Contains(err.Error(), message) {
			t.Errorf("got %v, want %q", err, message)
		}
	}
}
