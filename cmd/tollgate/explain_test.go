package main

import (
	"strings"
	"testing"
)

func TestExplainSpeaksInTheLimitsUnits(t *testing.T) {
	inFolder(t, "rules", testedRules+"  - {key: tiny, cost: 0.005, rate_limit: {unit: day, requests_per_unit: 2.50}}\n")
	for _, c := range []struct {
		args, want string
		ok         bool
	}{
		{"--hits 2 d chat=1", "charge  20 of 100 tokens (2 hits x cost 1 x weight 10)\n", true},
		{"--hits 3 d tiny=1", "charge  0.015 of 2.5 (3 hits x cost 0.005)\n", true},
		{"--hits 50 d a=1,b=2", "charge  50 of 2 (50 hits x cost 1), which never fits\n", true},
		{"--hits 0 d estimated=1", "probe   1 of 100, and nothing is charged\n", true},
		{"--refund d a=1,b=2", "refund  1 of 2 (1 hit x cost 1)\n", true},
		{"--hits 6 d chat=1", "refused by max_weight\n", true},
		{"d job=1", "charge  1 of 2 places, until", true},
		{"--json d job=1", "\"units\": 1\n", true},
		{"d user=a", "plan      free\n  limit     daily: 1 per day", true},
		{"--plan pro d user=a", "plan      pro\n  limit     daily: 5 per day", true},
		{"--plan pro d chat=1", "--plan changes nothing", true},
		{"--plan pro e user=a", `the rules have no domain "e"`, true},
		{"--plan proo d user=a", `has no plan "proo"; did you mean "pro"?`, false},
		{"--internals d user=a", "price   1000000000000000 of 1000000000000000 internal tokens\n    bucket  {d|+a}daily|tb:86400", true},
		{"--json --plan pro d user=a", `"plan": "pro"`, true},
		{"--json --hits 3 d tiny=1", `"units": 0.015`, true},
		{"--json d x=1", `"buckets": []`, true},
		{"--json --internals d a=1,b=2", `"tokens": 500000000000000`, true},
	} {
		output, ok := execute(strings.Fields("explain --rules rules " + c.args)...)
		showsInternals := strings.Contains(output, "000000000") || strings.Contains(output, "{d|")
		if ok != c.ok || !strings.Contains(output, c.want) || showsInternals != strings.Contains(c.args, "--internals") {
			t.Errorf("%s:\n%s", c.args, output)
		}
	}
}
