package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestDiffSaysWhatCallersWouldNotice(t *testing.T) {
	expand := strings.NewReplacer("DAY", "unit: day, requests_per_unit:", "HOUR", "unit: hour, requests_per_unit:").Replace
	rules := func(nodes string) string { return "domain: d\ndescriptors: [" + nodes + "]" }
	limit := func(text string) string { return rules("{key: k, rate_limit: {" + text + "}}") }
	plans := func(text, choice string) string { return rules("{key: k, "+choice+"}") + "\nplans: {" + text + "}" }
	warning := regexp.MustCompile(`.*\(warning\)\n`)
	const users = "{key: u, rate_limit: {DAY 10}, descriptors: [{key: api, rate_limit: {HOUR 5}}]}"
	const twoPlans = "free: [{name: n, DAY 1}], pro: [{name: n, DAY 5}]"
	for _, c := range []struct{ before, after, want string }{
		{limit("DAY 10"), "# a comment\n" + limit("DAY 10, burst: 10"), ""},
		{limit("DAY 10"), limit("DAY 5"), "tightens  d k: 10 per day -> 5 per day"},
		{limit("DAY 10"), limit("DAY 10, burst: 20"), "loosens   d k: 10 per day -> 10 per day, burst 20"},
		{limit("DAY 10"), limit("HOUR 10"), "loosens   d k: 10 per day -> 10 per hour; usage restarts for every caller"},
		{limit("DAY 100"), limit("HOUR 10"), "changes   d k: 100 per day -> 10 per hour; usage restarts for every caller"},
		{limit("DAY 10"), limit("unlimited: true"), "loosens   d k: 10 per day -> unlimited"},
		{limit("DAY 10"), limit("DAY 10, on_exceeded: {action: flag}"), "loosens   d k: 10 per day -> 10 per day, action flag"},
		{limit("DAY 10"), limit("DAY 10, on_store_error: deny"), "changes   d k: 10 per day, in its other settings"},
		{limit("DAY 10"), rules("{key: k, cost: 2, rate_limit: {DAY 10}}"), "tightens  d k: 10 per day -> 10 per day, cost 2"},
		{limit("DAY 10"), rules("{key: k, shadow_mode: true, rate_limit: {DAY 10}}"), "loosens   d k: 10 per day -> 10 per day, shadow_mode"},
		{limit("DAY 10"), rules("{key: k, rate_limits: [{HOUR 1}, {DAY 10}]}"), "appears   d k: 1 per hour"},
		{limit("DAY 10"), rules("{key: j, rate_limit: {DAY 10}}"), "goes      d k: 10 per day\nappears   d j: 10 per day"},
		{limit("DAY 10"), limit("DAY 10, on_exceeded: {action: shadow}"), "loosens   d k: 10 per day -> 10 per day, action shadow"},
		{limit("DAY 10"), limit("DAY 10, on_exceeded: {ban: {after: 1, for: 1h}}"), "tightens  d k: 10 per day -> 10 per day, ban for 1h after 1 denial"},
		{limit("DAY 10"), limit("DAY 10, max_acceleration: {rate: 2, unit: hour}"), "tightens  d k: 10 per day -> 10 per day, max_acceleration 2 per hour each hour"},
		{limit("DAY 10"), limit("DAY 11, calendar: UTC"), "changes   d k: 10 per day -> 11 per day, fixed_window, calendar UTC; usage restarts for every caller"},
		{limit("DAY 10, replaces: [{name: s}]"), limit("DAY 20"), "changes   d k: 10 per day, replaces [s] -> 20 per day"},
		{
			limit("DAY 10, on_exceeded: {action: delay, max_delay: 9s}"), limit("DAY 11, on_exceeded: {action: delay, max_delay: 1s}"),
			"changes   d k: 10 per day, max_delay 9s -> 11 per day, max_delay 1s",
		},
		{
			limit("DAY 10, on_exceeded: {ban: {after: 1, for: 1h}}"), limit("DAY 10, on_exceeded: {ban: {after: 1, for: 1m, factor: 2}}"),
			"changes   d k: 10 per day, ban for 1h after 1 denial -> 10 per day, ban for 1m after 1 denial (x2 each time, up to 24h)",
		},
		{
			limit("DAY 10, on_exceeded: {ban: {after: 1, for: 1h}}"), limit("DAY 10, on_exceeded: {ban: {after: 5, within: 1m, for: 1h}}"),
			"loosens   d k: 10 per day, ban for 1h after 1 denial -> 10 per day, ban for 1h after 5 denials in 1m",
		},
		{
			rules("{key: k, value: 'a*', rate_limit: {DAY 10}}"), rules("{key: k, value: 'a*', share_threshold: true, rate_limit: {DAY 20}}"),
			"changes   d k=a*: 10 per day -> 20 per day, share_threshold; usage restarts for every caller",
		},
		{
			plans("p: [{name: n, HOUR 0.25, algorithm: fixed_window}]", "plan: {by: k}"), plans("p: [{name: n, HOUR 0.5, algorithm: fixed_window}]", "plan: {by: k}"),
			`loosens   d plan p: "n" 1 per 4 hours -> "n" 1 per 2 hours; usage restarts for its consumers and groups`,
		},
		{
			rules("{key: p, value: 'a*'}, {key: p, value: '*.png'}"), rules("{key: p, value: '*z'}, {key: p, value: 'a*'}, {key: p, value: '*.png'}"),
			"changes   d p=a*: it may lose calls to p=*z",
		},
		{rules("{key: p, value: 'a*'}"), rules("{key: p, value: 'a*'}, {key: p, value: '*z'}, {key: p, value: 'b*'}"), ""},
		{
			rules("{key: ip, value: '10.1.*'}, {key: ip, value_cidr: 10.0.0.0/8}, {key: ip, value_regex: 'x.+'}"),
			rules("{key: ip, value_cidr: 10.0.0.0/8}, {key: ip, value_regex: 'x.+'}"),
			"changes   d ip=10.0.0.0/8: it may get calls that met ip=10.1.*",
		},
		{limit("max_concurrent: 5"), limit("max_concurrent: 4, lease: 1s"), "changes   d k: 5 in flight, lease 5m -> 4 in flight, lease 1s"},
		{limit("DAY 10"), "domain: e", "vanishes  d: every call to this domain is allowed\ngoes      d k: 10 per day"},
		{
			rules(users), rules(users + ", {key: u, value: bob, rate_limit: {DAY 99}}"),
			"loosens   d u=bob (was under u): 10 per day -> 99 per day\ngoes      d u=bob,api (was under u): 5 per hour",
		},
		{
			rules("{key: p, value: '/a/*', rate_limit: {DAY 1}}, {key: p, value: /a/b, rate_limit: {DAY 9}}"), rules("{key: p, value: '/a/*', rate_limit: {DAY 1}}"),
			"tightens  d p=/a/b (now under p=/a/*): 9 per day -> 1 per day",
		},
		{
			rules("{key: p, value: 'a*'}, {key: p, value: '*z'}"), rules("{key: p, value: '*z'}, {key: p, value: 'a*'}"),
			"changes   d p=a*: it is now tried after p=*z",
		},
		{
			rules("{key: ip, value_cidr: [10.0.0.0/8, 11.0.0.0/8], share_threshold: true, rate_limit: {DAY 1}}"),
			rules("{key: ip, value_cidr: [10.0.0.0/8], share_threshold: true, rate_limit: {DAY 1}}"),
			"goes      d ip=11.0.0.0/8: 1 per day, share_threshold\nchanges   d ip=10.0.0.0/8: 1 per day; usage restarts for every caller",
		},
		{
			rules("{key: k, value_regex: 'a+', rate_limit: {DAY 1}}"), rules("{key: k, value_regex: 'a+', rate_limit: {DAY 2}}"),
			"loosens   d k~a+: 1 per day -> 2 per day",
		},
		{
			plans(twoPlans, "plan: {by: k}"), plans("free: [{name: n, HOUR 1}]", "plan: {by: k}"),
			"vanishes  d plan pro: its consumers get the default plan, and its groups no limit\n" +
				`loosens   d plan free: "n" 1 per day -> "n" 1 per hour; usage restarts for its consumers and groups`,
		},
		{
			plans("p: [{name: n, DAY 1}]", "plan: {by: k}"), plans("p: [{name: n, DAY 1, per: [k]}]", "plan: {by: k}"),
			`changes   d plan p: "n" 1 per day -> "n" 1 per day, per [k]; usage restarts for its groups`,
		},
		{
			plans(twoPlans, "plan: {by: k, default: pro}"), plans(twoPlans, "plan: {by: k, default: free}"),
			"changes   d k: plans by k, default pro -> plans by k, default free\n" + `tightens  d k plan by default: "n" 5 per day -> "n" 1 per day`,
		},
		{plans(twoPlans, "plan: {by: k}"), plans(twoPlans, "cost: 2, plan: {by: k}"), "tightens  d k: plans by k, default none -> plans by k, default none, cost 2"},
		{plans(twoPlans, "plan: {by: k}"), plans(twoPlans, ""), "goes      d k: plans by k, default none"},
		{"domain: d\nmeters: {m: {weights: [{expr: '1'}]}}", "domain: d\nmeters: {m: {weights: [{expr: '1'}]}}", ""},
		{"domain: d\nmeters: {m: {weights: [{expr: '1'}]}}", "domain: d\nmeters: {m: {weights: [{expr: '2'}]}}", "changes   d meter m: it weighs calls differently"},
	} {
		inFolder(t, "old", expand(c.before), "new", expand(c.after))
		output, ok := execute("diff", "old", "new")
		changes, tally, _ := strings.Cut(warning.ReplaceAllString(output, ""), "In all: ")
		if !ok || strings.TrimSpace(changes) != c.want || (c.want == "") != (tally == "no limit changes\n") {
			t.Errorf("from\n%s\nto\n%s\ngot\n%swant\n%s", c.before, c.after, output, c.want)
		}
	}
}

func TestDiffTellsOfHistory(t *testing.T) {
	rules := func(history string) string {
		return "domain: d\nplans: {p: []}\ndescriptors: [{key: k, plan: {by: k, history: " + history + "}}]"
	}
	const usual = "usage history, for 168 hours and 400 days"
	for _, c := range [][3]string{
		{"true", "false", "goes      d k: " + usual},
		{"false", "true", "appears   d k: " + usual},
		{"true", "{days: 30}", "changes   d k: " + usual + " -> for 168 hours and 30 days"},
		{"true", "{days: 400}", "no limit changes"},
	} {
		inFolder(t, "old", rules(c[0]), "new", rules(c[1]))
		if output, ok := execute("diff", "old", "new"); !ok || !strings.Contains(output, c[2]) {
			t.Errorf("from %s to %s:\n%swant %s", c[0], c[1], output, c[2])
		}
	}
}
