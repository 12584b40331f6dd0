package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func expectSound(t *testing.T, rules, envoy string) {
	t.Helper()
	output, ok := execute("check", rules, "--envoy", envoy, "--envoy-version", "1.38", "--strict")
	if !ok || strings.Contains(output, "(note)") {
		t.Errorf("%s with %s:\n%s", rules, envoy, output)
	}
}

func exampleFiles(t *testing.T, name string) []string {
	t.Helper()
	paths, err := filepath.Glob("../../examples/envoy/*/" + name)
	if err != nil || len(paths) == 0 {
		t.Fatalf("no example has %s: %v", name, err)
	}
	return append(paths, "../../examples/envoy/"+name)
}

func TestExamplesFitTheirRules(t *testing.T) {
	for _, envoy := range exampleFiles(t, "envoy.yaml") {
		expectSound(t, filepath.Join(filepath.Dir(envoy), "rules.yaml"), envoy)
	}
}

// rulesOfEveryKind use each thing for which a generated config needs a descriptor or a setting.
const rulesOfEveryKind = `
domain: llm
entries:
  user: {header: x-user}
  team: {query: team, optional: true}
  tier: {header: x-tier}
  model: {body: model}
  size: {expr: request.size}
  ip: {address: {v6_prefix: 64}}
  route: {paths: {"/chat*": chat}, missing: other}
meters:
  input: {default: 5, settle: {body: usage.prompt_tokens}}
  output: {default: 5, settle: {header: x-output}}
  bytes: {weights: [{match: {route: chat}, expr: "int(entries.size)"}]}
  dollars: {prices: [{match: {model: big}, of: {input: 1, output: 2}}, {of: {input: 1, output: 1}}]}
plans:
  free:
    - {name: spend, unit: day, requests_per_unit: 100, meter: dollars}
    - {name: open, max_concurrent: 2}
descriptors:
  - key: user
    plan: {by: user, from: tier, default: free}
    descriptors:
      - key: route
        value: chat
        rate_limit: {algorithm: leaky_bucket, unit: minute, requests_per_unit: 60}
  - key: ip
    rate_limits:
      - {name: shared, per: [team], unit: hour, requests_per_unit: 100000, meter: bytes}
      - {unit: second, requests_per_unit: 5, on_exceeded: {action: delay, max_delay: 2s}}
---
domain: other
entries:
  user: {header: x-user}
meters:
  tokens: {settle: {body: usage.total_tokens}}
descriptors:
  - {key: user, reports: tokens, rate_limit: {unit: hour, requests_per_unit: 100, meter: tokens}}
`

func TestGeneratedConfigsFitTheirRules(t *testing.T) {
	folder := t.TempDir()
	write := func(name, text string) string {
		path := filepath.Join(folder, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	jwtFlags := map[string][]string{
		"envoy":         {"--jwks", "keys.json", "--jwt-issuer", "issuer", "--jwt-audience", "api"},
		"envoy-gateway": {"--jwt-payload", "provider"},
	}
	for _, rules := range append(exampleFiles(t, "rules.yaml"), write("rules", rulesOfEveryKind)) {
		text, err := os.ReadFile(rules)
		if err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(string(text), "\nentries:") {
			continue // Its config is written by hand.
		}
		for _, target := range []string{"envoy", "filters", "istio", "envoy-gateway"} {
			args := []string{"envoy", "--rules", rules, "--for", target}
			if strings.Contains(string(text), "jwt_claim") {
				args = append(args, jwtFlags[target]...)
			}
			var generated, complaints strings.Builder
			root := newRoot()
			root.SetArgs(args)
			root.SetOut(&generated)
			root.SetErr(&complaints)
			if err := root.Execute(); err != nil {
				t.Errorf("%s: %v\n%s", args, err, complaints.String())
				continue
			}
			expectSound(t, rules, write(target, generated.String()))
		}
	}
}

func TestStrictFailsOnAnOldEnvoysAmount(t *testing.T) {
	const release = "../../test/testdata/releases/53653d2/"
	for version, verdict := range map[string]string{
		"1.36.4": "FAIL: 1 warning, with --strict\n",
		"1.40":   "OK: 1 domain, 0 warnings\n",
	} {
		output, _ := execute("check", release+"examples/envoy-token-budget.yaml",
			"--envoy", release+"token-budget-envoy.yaml", "--envoy-version", version, "--strict")
		if !strings.HasSuffix(output, verdict) {
			t.Errorf("%s:\n%s", version, output)
		}
	}
}
