package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestTheModelExampleIsWhatItsCommandPrints(t *testing.T) {
	t.Chdir("../..")
	page, err := os.ReadFile("examples/envoy/llm/README.md")
	if err != nil {
		t.Fatal(err)
	}
	command := regexp.MustCompile(`tollgate (envoy [^>]*)> (\S+)`).FindStringSubmatch(strings.ReplaceAll(string(page), "\\\n", ""))
	want, _ := execute(strings.Fields(command[1])...)
	if got, _ := os.ReadFile(command[2]); string(got) != want {
		t.Errorf("%s is out of date; run: go run ./cmd/%s", command[2], command[0])
	}
}

func TestEnvoyFlags(t *testing.T) {
	const rules = "domain: d\nentries: {user: {%s}}\ndescriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 1}}]"
	inFolder(t, "header", strings.Replace(rules, "%s", "header: x-user", 1), "claim", strings.Replace(rules, "%s", "jwt_claim: sub", 1))
	for _, c := range []struct {
		flags        string
		ok           bool
		want, unwant string
	}{
		{"--rules header", true, "port_value: 8081", "admin"},
		{"--rules header --headers x-ratelimit", true, "rate_limits", "x_ratelimit"},
		{"--rules header --fail-open", true, "failure_mode_deny: false", "(warning)"},
		{"--rules header --for filters", true, "Your own authentication goes here", "static_resources"},
		{"--rules claim --for filters", true, "payload_in_metadata: payload", "providers"},
		{"", false, "--rules is required", "#"},
		{"--rules header --for filter", false, `"filters"`, "#"},
		{"--rules header --envoy-version 1.35", false, "1.36 or later", "#"},
		{"--rules header --service tollgate", false, `--service: "tollgate" is not HOST:PORT`, "#"},
		{"--rules header --listen example.test:80", false, "listens on an IP address", "#"},
		{"--rules header --before-auth e", false, `no domain "e"`, "#"},
		{"--rules claim", false, "Add --jwks", "#"},
		{"--rules claim --jwks keys.json", false, "needs --jwt-issuer", "#"},
		{"--rules claim --jwks keys.json --jwt-issuer i --before-auth d", false, "no JWT has been verified", "#"},
	} {
		output, ok := execute(strings.Fields("envoy " + c.flags)...)
		if ok != c.ok || !strings.Contains(output, c.want) || strings.Contains(output, c.unwant) {
			t.Errorf("%s: want %q and no %q, got:\n%s", c.flags, c.want, c.unwant, output)
		}
	}
}

func TestDiffSaysWhenEnvoyMustChange(t *testing.T) {
	const rules = `domain: d
entries: {user: {header: x-user}, api: {paths: {/a: a, /b: b}}, org: {header: x-org}, spare: {header: x-spare}}
meters: {m: {default: 1}}
descriptors:
  - key: user
    rate_limit: {name: n, unit: day, requests_per_unit: 10, meter: m, on_exceeded: {action: delay, max_delay: 2s}}
    descriptors: [{key: api, value: a, rate_limit: {unit: day, requests_per_unit: 5}}]
`
	for _, c := range []struct{ from, to, want string }{
		{"10", "20", ""},
		{"value: a", "value: b", ""},
		{"x-spare", "x-other", ""},
		{"x-user", "X-User", ""},
		{"2s", "1s", ""},
		{", rate_limit: {unit: day, requests_per_unit: 5}", "", ""},
		{"name: n", "name: n, per: [api]", ""},
		{"2s", "3s", "the timeout must allow for a wait of 3s"},
		{"x-user", "x-who", "the entry user is read in another way"},
		{"x-user", "x-user, optional: true", "the entry user is read in another way"},
		{"name: n", "name: n, per: [org]", "the entry org must be sent"},
		{"key: api, value: a", "key: org", "the descriptor user,org must be sent"},
		{"unit: day, requests_per_unit: 5", "max_concurrent: 5", "the receipt must come back"},
		{"default: 1", "settle: {header: x-used}", "the meter m is settled in another way"},
		{"domain: d", "domain: e", "Envoy must ask about this domain"},
	} {
		inFolder(t, "old", rules, "new", strings.Replace(rules, c.from, c.to, 1))
		output, ok := execute("diff", "old", "new")
		saysSo := strings.Contains(output, "Envoy's config must change too")
		if !ok || saysSo != (c.want != "") || !strings.Contains(output, c.want) {
			t.Errorf("from %q to %q, want %q, got:\n%s", c.from, c.to, c.want, output)
		}
	}
}
