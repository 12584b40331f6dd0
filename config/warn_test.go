package config

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func TestWarningsOfWhatCannotWork(t *testing.T) {
	const ten = "unit: day, requests_per_unit: 10"
	nodes := func(lines ...string) string { return "descriptors:\n- {" + strings.Join(lines, "}\n- {") + "}\n" }
	metered := func(meter, node, limit string) string {
		return nodes("key: k, "+node+" rate_limit: {meter: m, "+ten+limit+"}") + "meters: {m: {" + meter + "}}"
	}
	const plans = "plans: {big: [{name: n, unit: day, requests_per_unit: 99}], free: [{name: n, " + ten + "}]}"
	const slowPlan = "plans: {slow: [{name: n, unit: day, requests_per_unit: 0.5}]}"
	meteredPlan := func(meter, cost string) string {
		return nodes("key: k, cost: "+cost+", plan: {by: k}") + "plans: {p: [{name: n, meter: m, " + ten + "}]}\nmeters: {m: {" + meter + "}}"
	}
	for _, c := range [][2]string{
		{nodes("key: p, value: /a/*", "key: p, value: /a/b/*"), "f:4:3: p=/a/b/* never matches: p=/a/* at f:3 takes all of its values; put the narrower first"},
		{nodes("key: p, value: /a/b/*", "key: p, value: /a/*", "key: p, value: /a/c", "key: q, value: /a/b/*", "key: p"), ""},
		{nodes("key: p, value: '*/x/*'", "key: p, value: '/a/*/x/*.png'"), "p=/a/*/x/*.png never matches"},
		{nodes("key: p, value: 'a*a'", "key: p, value: 'a*'"), ""},
		{nodes("key: p", "key: p, value: '*'"), "f:3:3: p never matches: p=* at f:4"},
		{nodes("key: p, value_cidr: 10.0.0.0/8", "key: p, value: '*'"), "p=10.0.0.0/8 never matches"},
		{nodes("key: p, value_regex: '/a/[0-9]+'", "key: p, value: '/a/*'"), "p~/a/[0-9]+ never matches"},
		{nodes("key: p, value_regex: '/a/x|/b'", "key: p, value_regex: '(?i)/a/y'", "key: p, value: '/a/*'"), ""},
		{nodes("key: p, value_regex: '.*'", "key: p, value_regex: a"), "p~a never matches"},
		{nodes("key: p, value_regex: a", "key: p, value_regex: '.*'", "key: p, value: a*"), "p~a never matches: p=a*"},
		{nodes("key: p, value_regex: '.*'", "key: p"), "p never matches"},

		{nodes("key: k, cost: 20, rate_limit: {" + ten + "}"), "a hit costs 20 and this limit holds at most 10"},
		{nodes("key: k, rate_limit: {unit: second, requests_per_unit: 0.3}", "key: w, rate_limit: {unit: second, requests_per_unit: 0.5, algorithm: fixed_window}"), ""},
		{nodes("key: k, rate_limit: {unit: second, requests_per_unit: 0.3, algorithm: fixed_window}"), "a hit costs 1 and this limit holds at most 0.3"},
		{nodes("key: k, cost: 2, rate_limit: {unit: second, requests_per_unit: 0.5}"), "a hit costs 2 and this limit holds at most 0.5"},
		{nodes("key: k, plan: {by: k}") + slowPlan, ""},
		{nodes("key: k, cost: 2, plan: {by: k}") + slowPlan, "holds at most 0.5"},
		{nodes("key: k, plan: {by: k}", "key: k, value: cheap, cost: 0.1, plan: {by: k}") + slowPlan, `a hit costs 1 and the limit "n" of the plan "slow" holds at most 0.5`},
		{meteredPlan("default: 6", "2"), `a hit costs 2 x a weight of at least 6, and the limit "n" of the plan "p" holds at most 10`},
		{meteredPlan("default: 0.1", "100"), ""},
		{meteredPlan("default: skip, weights: [{match: {a: b}, weight: 6}]", "2"), ""},
		{nodes("key: k, cost: 5, rate_limit: {burst: 4, " + ten + "}"), "holds at most 4"},
		{nodes("key: k, cost: 20, rate_limit: {burst: 20, "+ten+"}", "key: z, cost: 20, rate_limit: {unit: day, requests_per_unit: 0}",
			"key: u, cost: 20, rate_limit: {unlimited: true}"), ""},
		{nodes("key: k, cost: 20, plan: {by: k}") + plans, `the limit "n" of the plan "free" holds at most 10`},
		{nodes("key: k, cost: 10, plan: {by: k}") + plans, ""},
		{nodes("key: k") + plans, `the plans of "d" never apply`},

		{nodes("key: a, rate_limit: {name: n, "+ten+"}", "key: b, shadow_mode: true, rate_limit: {replaces: [{name: n}], "+ten+"}"), ""},
		{nodes("key: a, rate_limit: {name: n, "+ten+"}", "key: b, rate_limit: {replaces: [{name: n}], on_exceeded: {action: shadow}, "+ten+"}"), ""},

		{metered("default: 6", "cost: 2,", ""), "a hit costs 2 x a weight of at least 6"},
		{metered("default: 0.1", "cost: 100,", ""), ""},
		{metered("default: 50, weights: [{match: {a: b}, weight: 1}]", "", ""), ""},
		{metered("default: 50, weights: [{match: {a: b}, expr: '1'}]", "", ", max_weight: 1"), ""},
		{metered("default: 50, learn: {by: a}", "", ""), ""},
		{metered("default: 5", "", ", max_weight: 4"), "max_weight 4 refuses every call"},
		{metered("default: skip", "", ""), `the meter "m" skips every call`},
		{metered("weights: [{weight: 1}, {match: {a: b}, weight: 2}]", "", ""), "this weight never applies"},
		{metered("weights: [{match: {a: 'x*'}, weight: 1}, {match: {a: xy, b: c}, weight: 2}]", "", ""), "this weight never applies"},
		{metered("weights: [{match: {a: xy, b: c}, weight: 1}, {match: {a: 'x*'}, weight: 2}, {match: {b: xy}, weight: 2}, {weight: 3}]", "", ""), ""},

		{nodes("key: a, rate_limit: {replaces: [{name: bases}], "+ten+"}", "key: b, rate_limit: {name: base, "+ten+"}"), `no limit of the domain has that name; did you mean "base"?`},
		{nodes("key: a, rate_limit: {replaces: [{name: base}, {name: n}], unlimited: true}", "key: b, plan: {by: b}, descriptors: [{key: c, rate_limit: {name: base, "+ten+"}}]") + plans, ""},
		{nodes("key: a, rate_limit: {replaces: [{name: base}], "+ten+"}") + "---\ndomain: d\n" + nodes("key: b, rate_limit: {name: base, "+ten+"}"), ""},
		{nodes("key: a, rate_limit: {replaces: [{name: base}], "+ten+"}") + "---\ndomain: e\n" + nodes("key: b, rate_limit: {name: base, "+ten+"}"), `replaces names "base"`},
	} {
		rules, err := Parse([]File{{"f", []byte("domain: d\n" + c[0])}}, RuleOptions{MergeDomains: true})
		if err != nil {
			t.Errorf("%s\n%v", c[0], err)
		} else if len(rules.Warnings) != min(len(c[1]), 1) || !strings.Contains(fmt.Sprint(rules.Warnings), c[1]) {
			t.Errorf("%s\n got %v\nwant %s", c[0], rules.Warnings, c[1])
		}
	}
}

func TestAPatternIsHiddenExactlyWhenNoValueEscapes(t *testing.T) {
	random, hidden := rand.New(rand.NewPCG(3, 4)), 0
	draw := func() (pattern string) {
		for range random.IntN(5) {
			pattern += []string{"a", "b", "*"}[random.IntN(3)]
		}
		at := random.IntN(len(pattern) + 1)
		return pattern[:at] + "*" + pattern[at:]
	}
	for range 2000 {
		wide, narrow := draw(), draw()
		matcher, escapes := regexp.MustCompile("^"+strings.ReplaceAll(wide, "*", ".*")+"$"), false
		for _, filler := range []string{"", "a", "ba", "c"} {
			escapes = escapes || !matcher.MatchString(strings.ReplaceAll(narrow, "*", filler))
		}
		set := patternSet{nodes: []*Node{{Key: "k", Value: wide}}}
		set.add(0)
		if _, found := set.covering("k", narrow); found == escapes {
			t.Fatalf("%q hides %q: %v", wide, narrow, found)
		} else if found {
			hidden++
		}
	}
	if hidden < 100 {
		t.Errorf("only %d were hidden", hidden)
	}
}

// Ten times the rules should take about ten times as long.
func BenchmarkLoadWithWarnings(b *testing.B) {
	for name, rule := range map[string]string{
		"values":   "value: /a/%d",
		"prefixes": "value: /a/%d/*",
		"middles":  "value: '*/%d/*'",
		"replaces": "value: a, descriptors: [{key: j, rate_limit: {name: n%[1]d, replaces: [{name: m%[1]d}], unlimited: true}}], key: k%[1]d",
	} {
		for _, count := range []int{10_000, 100_000} {
			data := []byte("domain: d\ndescriptors:\n")
			for i := range count {
				data = fmt.Appendf(data, "- {<<: {key: k}, "+rule+"}\n", i)
			}
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				for b.Loop() {
					if _, err := Parse([]File{{"f", data}}, RuleOptions{}); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

func TestTestsMaySitAmongRulesButDoNotStandForThem(t *testing.T) {
	tests, rules := File{"a", []byte("tests: [{name: n}]")}, File{"b", []byte("domain: d")}
	if loaded, err := Parse([]File{tests, rules}, RuleOptions{}); err != nil || len(loaded.Domains) != 1 {
		t.Errorf("beside rules: %v", err)
	}
	for text, want := range map[string]string{"tests: []": "only tests here", "tests: []\ndomain: d": `unknown key "tests"`} {
		if _, err := Parse([]File{{"a", []byte(text)}}, RuleOptions{RatelimitSyntax: true}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
