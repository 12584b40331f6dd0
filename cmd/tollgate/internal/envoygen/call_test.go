package envoygen

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
)

// shortRules loads the domain d, in which DAY stands for the keys of a limit.
func shortRules(t *testing.T, text string) *config.Rules {
	t.Helper()
	text = "domain: d\n" + strings.ReplaceAll(text, "DAY", "unit: day, requests_per_unit: 9")
	rules, err := config.Parse([]config.File{{Name: "rules", Data: []byte(text)}}, config.DefaultSettings().RuleOptions)
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

func TestWhatACallSends(t *testing.T) {
	for name, c := range map[string]struct{ rules, want string }{
		"each depth with a limit": {
			"descriptors: [{key: a, rate_limit: {DAY}, descriptors: [{key: b, descriptors: [{key: c, rate_limit: {DAY}}]}]}]",
			"[a a,b,c] [] 0s",
		},
		"values beside a bare key": {
			"descriptors: [{key: a, value: x, rate_limit: {DAY}}, {key: a, rate_limit: {DAY}}, {key: b}]",
			"[a] [] 0s",
		},
		"per and plans": {
			"plans: {p: [{name: n, DAY, per: [a, seat]}]}\ndescriptors: [{key: a, plan: {by: org, from: tier}}]",
			"[a] [org seat tier] 0s",
		},
		"a key behind an optional one": {
			"entries: {a: {header: a, optional: true}}\n" +
				"descriptors: [{key: a, descriptors: [{key: b, rate_limit: {DAY}}]}, {key: c, rate_limit: {name: n, DAY, per: [b]}}]",
			"[a,b c] [b] 0s",
		},
		"the meters in use": {
			`meters:
  idle: {learn: {by: [never]}}
  part: {learn: {by: [kind]}, weights: [{match: {op: x}, expr: "'i' in entries ? int(entries.j) + int(entries['k']) : int(entries.?l.orValue('1'))"}]}
  cost: {default: 1, prices: [{match: {model: x}, of: {part: 1}}]}
descriptors: [{key: a, rate_limit: {DAY, meter: cost}}]`,
			"[a] [i j k kind l model op] 0s",
		},
		"a formula over all entries": {
			"entries: {z: {header: z}}\nmeters: {m: {weights: [{expr: size(entries)}]}}\ndescriptors: [{key: a, rate_limit: {DAY, meter: m}}]",
			"[a] [z] 0s",
		},
		"reports beside a receipt": {
			"meters: {m: {}}\nplans: {p: [{name: n, DAY, meter: m}]}\ndescriptors: [{key: a, plan: {by: a}}, {key: b, reports: m, plan: {by: a}}]",
			"[a] [] 0s",
		},
		"reports by another key of one source": {
			"entries: {a: {header: X-U}, b: {header: x-u}}\nmeters: {m: {}}\nplans: {p: [{name: n, DAY, meter: m}]}\n" +
				"descriptors: [{key: a, plan: {by: a}}, {key: b, reports: m, plan: {by: b}}]",
			"[a] [] 0s",
		},
		"reports that no receipt settles": {
			"meters: {m: {default: skip}}\nplans: {p: [{name: n, DAY, meter: m}]}\ndescriptors: [{key: a, plan: {by: a}}, {key: b, reports: m, plan: {by: a}}]",
			"[a b] [] 0s",
		},
		"a queue": {
			"descriptors: [{key: a, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 2, burst: 7}}]",
			"[a] [] 4s",
		},
		"two queues": {
			"descriptors: [{key: a, rate_limit: &q {algorithm: leaky_bucket, unit: second, requests_per_unit: 2}}, {key: b, rate_limit: *q}]",
			"[a b] [] 3s",
		},
	} {
		call := planCall(shortRules(t, c.rules).Domains[0])
		if got := fmt.Sprint(call.descriptors, call.looseKeys(), call.longestWait()); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestRulesThatNoConfigCouldEnforce(t *testing.T) {
	const entries = "entries: {a: {header: a}, b: {header: b}, c: {header: c, optional: true}, bad: {expr: '1 +'}}\n"
	const plans = "plans: {p: [{name: n, DAY}]}\n"
	for _, c := range []struct{ rules, want string }{
		{"descriptors: [{key: api_key, rate_limit: {DAY}}]", "entries:\n  api_key: {header: x-api-key}\n"},
		{"descriptors: [{key: bad, rate_limit: {DAY}}]", "is not CEL"},
		{"descriptors: [{key: a}]", "no limit"},
		{plans + "descriptors: [{key: a, plan: {by: a}, descriptors: [{key: b, value: x, plan: {by: a}}]}]", "both a and a,b=x"},
		{plans + "descriptors: [{key: a, plan: {by: a}}, {key: b, plan: {by: b}}]", ""},
		{plans + "descriptors: [{key: a, value: x, plan: {by: a}}, {key: a, descriptors: [{key: b, plan: {by: a}}]}]", ""},
		{"descriptors: [{key: a, rate_limit: &l {name: n, per: [a], DAY}}, {key: b, rate_limit: *l}]", "charged twice"},
		{"descriptors: [{key: a, rate_limit: {name: n, DAY}}, {key: b, rate_limit: {DAY, replaces: [{name: n}]}}]", `lifts the limit "n"`},
		{"descriptors: [{key: a, rate_limit: {name: n, DAY}}, {key: c, rate_limit: {DAY, replaces: [{name: n}]}}]", ""},
		{"meters: {m: {}}\ndescriptors: [{key: a, reports: m, rate_limit: {DAY, meter: m}}]", "settle: {header: x-used}"},
		{"meters: {m: {}}\ndescriptors: [{key: a, rate_limit: {DAY}}, {key: a, value: x, reports: m, rate_limit: {DAY, meter: m}}]", "differ in reports"},
		{"meters: {m: {default: skip, settle: {header: h}}}\ndescriptors: [{key: a, reports: m, rate_limit: {DAY, meter: m}}]", "Add otherwise"},
	} {
		_, err := Build(shortRules(t, entries+c.rules), DefaultOptions())
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s\ngot %v, want %q", c.rules, err, c.want)
		}
	}
}

func TestAFeatureNamesTheVersionThatItNeeds(t *testing.T) {
	b := &builder{Proxy: &Proxy{Options: Options{Version: 37}, Least: Oldest}}
	b.need(37, "one thing")
	b.need(38, "another")
	if got, want := fmt.Sprint(b.faults), "[another needs Envoy 1.38 or later, and --envoy-version is 1.37]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAReportsOtherwiseIsPartOfTheConfig(t *testing.T) {
	const rules = "entries: {a: {header: a}}\nmeters: {m: {settle: {header: h, otherwise: 50}}}\n" +
		"descriptors: [{key: a, reports: m, rate_limit: {DAY, meter: m}}]"
	changes := Changes(shortRules(t, rules), shortRules(t, strings.Replace(rules, "50", "200", 1)))
	if len(changes) != 1 || !strings.Contains(changes[0], "must report another amount") {
		t.Errorf("got %q", changes)
	}
}
