package activity

import (
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestTheRulesVersionFollowsMeaningAndNotLayout(t *testing.T) {
	const other, rules = "domain: e\n", `domain: d
meters: {m: {default: 2, weights: [{match: {p: x, q: y}, expr: '1 + 1'}]}, n: {default: 1}}
plans: {p: [{name: a, unit: day, requests_per_unit: 7, meter: m}], q: [{name: a, unit: day, requests_per_unit: 1}]}
descriptors:
- {key: ip, value_cidr: [10.0.0.0/8], metadata: {x: 1, y: one}}
- {key: path, value_regex: a+, shadow_mode: true, rate_limit: {unit: month, requests_per_unit: 5, algorithm: fixed_window, calendar: Asia/Tokyo}}
`
	version := func(texts ...string) string {
		parsed, err := config.Parse([]config.File{{Data: []byte(strings.Join(texts, "---\n"))}}, config.RuleOptions{})
		testenv.Must(t, err)
		return versionOf(parsed)
	}
	first := version(rules, other)
	for range 10 {
		if again := version(other, "# a comment\n"+strings.ReplaceAll(rules, "x: 1, y: one", "y: one,  x: 1")); again != first {
			t.Fatalf("the same rules are %s and %s", first, again)
		}
	}
	for before, after := range map[string]string{
		"default: 2": "default: 3", "1 + 1": "1 + 2", "q: y": "q: z", "unit: 7": "unit: 7.000001", "meter: m": "meter: n", "/8": "/9",
		"y: one": "y: two", "a+": "a*", "true": "false", "Asia/Tokyo": "Asia/Seoul", "domain: d": "domain: f",
	} {
		if version(strings.Replace(rules, before, after, 1), other) == first {
			t.Errorf("%q in place of %q keeps the version", after, before)
		}
	}
}
