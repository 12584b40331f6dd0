package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// execute runs a command in this process, and returns all that it prints.
func execute(args ...string) (output string, ok bool) {
	var printed strings.Builder
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(&printed)
	root.SetErr(&printed)
	if err := root.Execute(); err != nil {
		return printed.String() + err.Error() + "\n", false
	}
	return printed.String(), true
}

// inFolder moves the test to a new folder, which holds some names and texts in turn.
func inFolder(t *testing.T, files ...string) {
	t.Chdir(t.TempDir())
	for i := 0; i < len(files); i += 2 {
		if err := os.WriteFile(files[i], []byte(files[i+1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestEveryExamplePassesItsTests(t *testing.T) {
	examples := 0
	err := filepath.WalkDir("../../examples", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Base(path) != "rules.yaml" {
			return err
		}
		examples++
		tests := filepath.Join(filepath.Dir(path), "rules_test.yaml")
		if _, err := os.Stat(tests); err != nil {
			tests = filepath.Join(filepath.Dir(path), "tests", "rules_test.yaml")
		}
		if output, ok := execute("test", "--rules", path, tests); !ok || strings.Contains(output, "(warning)") {
			t.Errorf("%s:\n%s", path, output)
		}
		return err
	})
	if err != nil || examples < 7 {
		t.Errorf("%d examples were found: %v", examples, err)
	}
}

const testedRules = `domain: d
meters: {tokens: {default: 10}, cents: {default: 1}}
plans:
  free: [{name: daily, unit: day, requests_per_unit: 1}]
  pro: [{name: daily, unit: day, requests_per_unit: 5}]
descriptors:
  - {key: a, descriptors: [{key: b, rate_limit: {unit: hour, requests_per_unit: 2}}]}
  - {key: month, rate_limit: {unit: month, requests_per_unit: 1, calendar: Europe/Paris}}
  - {key: estimated, rate_limit: {unit: minute, requests_per_unit: 100, consistency: estimated}}
  - {key: slow, rate_limit: {unit: hour, requests_per_unit: 2, on_exceeded: {action: delay, max_delay: 45m}}}
  - {key: shadow, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
  - {key: trial, rate_limits: [{unit: hour, requests_per_unit: 9}, {unit: day, requests_per_unit: 5, on_exceeded: {action: shadow}}]}
  - {key: user, plan: {by: user, default: free}}
  - {key: job, cost: 5, rate_limit: {max_concurrent: 2, lease: 1m}}
  - {key: login, rate_limit: {unit: minute, requests_per_unit: 1, on_exceeded: {ban: {after: 2, within: 1m, for: 1h}}}}
  - key: chat
    rate_limits:
      - {name: budget, unit: day, requests_per_unit: 100, meter: tokens, max_weight: 50}
      - {name: spend, unit: day, requests_per_unit: 100, meter: cents}
`

func TestTimelinesPass(t *testing.T) {
	inFolder(t, "rules", testedRules, "tests", `tests:
  - name: two an hour
    steps:
      - {domain: d, descriptors: ["a=1,b=2"], times: 5, allowed: 2}
      - {wait: 30m}
      - {domain: d, descriptors: ["a=1,b=2"], times: 5, allowed: 1}
  - name: each test starts afresh
    steps:
      - {descriptors: ["a=1,b=2"], hits: 2, allowed: true, rule: "a,b", limit: none, headers: {Retry-After: none, x-ratelimit-remaining: 0}}
      - {descriptors: [{entries: "a=1,b=2", refund: true}, {entries: 'a=1\,b,b=2', hits: 0}], remaining: 1}
      - {descriptors: "b=2,a=1", rule: none, allowed: 1}
  - name: a month ends at midnight in Paris
    start: 2027-01-31T23:30:00+01:00
    steps:
      - {descriptors: [month=1], times: 2, allowed: 1, headers: {retry-after: 1800}}
      - {until: 2027-01-31T22:59:59Z}
      - {descriptors: [month=1], allowed: false}
      - {wait: 1s}
      - {descriptors: [month=1], allowed: true}
      - {wait: 27d23h59m}
      - {descriptors: [month=1], headers: {retry-after: 60}}
  - name: estimated limits follow the clock
    steps:
      - {descriptors: [estimated=1], times: 150, allowed: 100}
      - {wait: 2m}
      - {descriptors: [estimated=1], times: 150, allowed: 100}
  - name: a held answer moves the clock
    steps:
      - {descriptors: ["a=1,b=2"], times: 3, allowed: 2}
      - {descriptors: [slow=1], times: 3, allowed: 3, action: delay, held: 30m}
      - {descriptors: ["a=1,b=2"], times: 3, allowed: 1}
  - name: calls that arrive together compete
    steps:
      - {descriptors: [slow=1], times: 5, together: true, allowed: 3, action: deny}
  - name: a place is freed by its receipt, or else by its lease
    steps:
      - {id: jobs, descriptors: [job=1], times: 3, allowed: 2}
      - {done: jobs, times: 1}
      - {descriptors: [job=1], times: 3, allowed: 1}
      - {wait: 61s}
      - {descriptors: [job=1], times: 3, allowed: 2}
  - name: a ban follows the clock
    steps:
      - {descriptors: [login=1], times: 3, allowed: 1}
      - {wait: 59m}
      - {descriptors: [login=1], allowed: false, reason: ban, headers: {retry-after: 60}}
      - {wait: 1m}
      - {descriptors: [login=1], allowed: true}
  - name: shadow mode
    steps:
      - {descriptors: [shadow=1], times: 2, allowed: 2, action: shadow}
      - {descriptors: [trial=1], remaining: 8}
  - name: a deleted consumer is on the default plan
    consumers: {alice: {plan: pro}}
    steps:
      - {descriptors: [user=alice], times: 2, allowed: 2}
      - consumers: {alice: null}
      - {descriptors: [user=alice], allowed: 0}
  - name: overrides lapse by the clock, and a group has its own
    groups: {g: {plan: pro, overrides: {daily: 3}}}
    consumers: {alice: {overrides: {daily: "0; unlimited until 2029-01-02"}}, bob: {group: g, overrides: {daily: 1_000}}}
    steps:
      - {descriptors: [user=alice], times: 50, allowed: 50}
      - {descriptors: [user=bob], times: 5, allowed: 3}
      - {wait: 1d}
      - {descriptors: [user=alice], allowed: false}
  - name: receipts are returned once each, the oldest first
    steps:
      - {id: three, descriptors: [chat=1], times: 3, remaining: {budget: 70, spend: 97}}
      - {done: three, times: 1, used: {tokens: 30, cents: 11}, remaining: {budget: 50, spend: 87}}
      - {done: three, times: 1, descriptors: ["a=1,b=2"], hits: 2}
      - {done: three, used: {tokens: 0}, allowed: 1, remaining: 60}
      - {descriptors: ["a=1,b=2"], allowed: false}
      - {descriptors: [chat=1], hits: 6, reason: max_weight}
      - {wait: 1m}
      - {descriptors: [chat=1], hits: 0, remaining: {budget: 60.06, spend: 87}}
`)
	if output, ok := execute("test", "--rules", "rules", "--headers", "retry-after,x-ratelimit", "tests"); !ok || !strings.HasSuffix(output, "OK: 12 tests\n") {
		t.Error(output)
	}
}

func TestEachExpectationCanFail(t *testing.T) {
	const third = `descriptors: ["a=1,b=2"], times: 3, `
	for step, want := range map[string]string{
		third + "allowed: 3":                        "allowed: expected 3 of 3, got 2 of 3\n    note: the last call was over the limit \"hour\" of the rule a,b",
		third + "allowed: true":                     "allowed: expected 3 of 3, got 2 of 3",
		third + "allowed: false":                    "allowed: expected 0 of 3, got 2 of 3",
		third + "action: flag":                      `action: expected "flag", got "deny"`,
		third + "rule: a":                           `rule: expected "a", got "a,b"`,
		third + "limit: none":                       `limit: expected none, got "hour"`,
		third + "reason: max_weight":                `reason: expected "max_weight", got none`,
		third + "body: sorry":                       `body: expected "sorry", got none`,
		third + "headers: {retry-after: 5}":         `header retry-after: expected "5", got "1800"`,
		third + "remaining: 1":                      "remaining: expected 1, got 0",
		third + "remaining: {day: 0}":               `remaining of day: expected 0, got no such limit; the call met "hour"`,
		third + "held: 1s":                          "held: expected 1s, got 0s",
		`descriptors: ["b=2,a=1"], allowed: 0`:      "allowed: expected 0 of 1, got 1 of 1\n    note: b=2,a=1: no rule matches b=2",
		"descriptors: [tollgate.receipt=x], id: no": "invalid call: descriptor 1",
		"done: first":                               `the step "first" has 0 receipts left`,
		"until: 2020-01-01T00:00:00Z":               "the clock is already at 2029-01-01T00:00:00Z",
	} {
		inFolder(t, "rules", testedRules, "tests", "tests:\n- name: bad\n  steps:\n  - {id: first, descriptors: [x=1], allowed: 1}\n  - {"+step+
			"}\n- {name: good, steps: [{descriptors: [x=1], allowed: 1}]}")
		output, ok := execute("test", "--rules", "rules", "tests")
		if ok || !strings.HasPrefix(output, "FAIL bad\n  tests:5: "+want) || !strings.HasSuffix(output, "ok   good\nFAIL: 1 of 2 tests\n") {
			t.Errorf("%s:\n%s", step, output)
		}
	}
}

func TestAFileThatProvesNothingIsAnError(t *testing.T) {
	steps := func(text string) string { return "tests: [{name: n, steps: [" + text + "]}]" }
	const sound = "{id: x, descriptors: [chat=1], allowed: 1}, "
	for _, c := range [][2]string{
		{"", "the file is empty"},
		{"{}", "there are no tests"},
		{"tests: []", "there are no tests"},
		{"tests:", "tests has no value"},
		{"tests: [null]", "a test is empty"},
		{"test: []", `did you mean "tests"?`},
		{testedRules, `unknown key "domain" in a file of tests`},
		{"tests: [{name: n}]", "expects nothing"},
		{"tests: [{steps: [" + sound + "]}]", `needs "name"`},
		{"tests: [{name: n, start: 2027-01-01, steps: [" + sound + "]}]", "a time with its offset"},
		{steps("{descriptors: [a=1]}, {wait: 1h}"), "expects nothing"},
		{steps(sound + "{descriptors: [a=1], allowd: 1}"), `did you mean "allowed"?`},
		{steps(sound + "{descriptor: [a=1], allowed: 1}"), `did you mean "descriptors"?`},
		{steps(sound + "{descriptors: [a=1], allowed: }"), "allowed has no value"},
		{steps(sound + "{descriptors: [a=1], allowed: [1]}"), "a single value"},
		{steps(sound + "{descriptors: [a=1], allowed: 1, allowed: 0}"), "given twice"},
		{steps(sound + "{descriptors: [a=1], headers: {}}"), "headers is empty"},
		{steps(sound + "{descriptors: [a=1], headers: {a: }}"), "a has no value"},
		{steps(sound + "{descriptors: [a=1], remaining: {a: }}"), "must be a number"},
		{steps(sound + "{descriptors: [a=1], times: 0, allowed: 0}"), "from 1 to"},
		{steps(sound + "{descriptors: [a=1], allowed: 2}"), "from 0 to 1,"},
		{steps(sound + "{descriptors: [], allowed: 1}"), "must list some"},
		{steps(sound + "{descriptors: [a], allowed: 1}"), "not key=value"},
		{steps(sound + "{descriptors: [{a: 1}], allowed: 1}"), `unknown key "a" in a descriptor`},
		{steps(sound + "{domain: e, descriptors: [a=1], allowed: 1}"), `unknown domain "e"`},
		{steps(sound + "{allowed: 1}"), "a step needs"},
		{steps(sound + "null"), "a step is empty"},
		{steps(sound + "{wait: 1h, allowed: 1}"), `unknown key "allowed" in a step that waits`},
		{steps(sound + "{wait: 1h, descriptors: [a=1]}"), `unknown key "wait" in a call`},
		{steps(sound + "{wait: -1h}"), "must be a duration"},
		{steps(sound + "{wait: 30}"), "must be a duration"},
		{steps(sound + sound), `also has the id "x"`},
		{steps(sound + "{done: y}"), `unknown step id "y"`},
		{steps(sound + "{done: x, used: {token: 1}}"), `did you mean "tokens"?`},
		{steps(sound + "{done: x, used: {tokens: -1}}"), "must not be negative"},
		{steps(sound + "{done: x, hits: 5}"), "settle a meter with used"},
		{steps(sound + "{consumers: {a: {plan: gold}}}"), `unknown plan "gold"`},
		{steps(sound + "{consumers: {a: pro}}"), "must be a map"},
		{steps(sound + "{consumers: {a: {group: g}}}"), `unknown group "g"`},
		{steps(sound + "{consumers: {a: {overrides: {dayly: 1}}}}"), `did you mean "daily"?`},
		{steps(sound + "{consumers: {a: {overrides: {daily: 1 for ip=2}}}}"), `no bucket for each "ip"`},
		{steps(sound + "{groups: {g: {}}}"), `a group needs "plan"`},
	} {
		inFolder(t, "rules", testedRules, "tests", c[0])
		if output, ok := execute("test", "--rules", "rules", "tests"); ok || !strings.HasPrefix(output, "tests:1:") || !strings.Contains(output, c[1]) {
			t.Errorf("%s:\n%s", c[0], output)
		}
	}
}
