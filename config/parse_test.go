package config

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func parse(text string, options RuleOptions) (*Rules, error) {
	return Parse([]File{{"f", []byte(text)}}, options)
}

func mustParse(t *testing.T, text string, options RuleOptions) *Rules {
	t.Helper()
	rules, err := parse(text, options)
	testenv.Must(t, err)
	return rules
}

const clean = `domain: café
descriptors:
  - key: a
    rate_limit:
      unit: minute
      requests_per_unit: 3
  - key: b
    shadow_mode: true
    rate_limit:
      unit: minute
      requests_per_unit: 1000
`

func TestFilesLoadHoweverTheyAreSaved(t *testing.T) {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		return text
	}
	want := mustParse(t, clean, RuleOptions{})
	for name, text := range map[string]string{
		"BOM":                 "\uFEFF" + clean,
		"CRLF":                strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16 LE":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE":           utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 with no mark": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"document markers":    "---\n# nothing\n---\n" + clean + "...\n---\n",
		"other spellings":     strings.NewReplacer("minute", "MINUTE", "true", "Yes", "1000", "1_000", "3", `"3"`).Replace(clean),
		"JSON": `{"domain": "café", "descriptors": [{"key": "a", "rate_limit": {"unit": "minute", "requests_per_unit": 3}},
 {"key": "b", "shadow_mode": true, "rate_limit": {"unit": "minute", "requests_per_unit": 1e3}}]}`,
		"anchors and merges": `domain: café
descriptors:
  - &a {key: a, rate_limit: &limit {unit: minute, requests_per_unit: 3}}
  - key: b
    <<: [{shadow_mode: true}, *a, {shadow_mode: false}]
    rate_limit: {requests_per_unit: 1000, <<: *limit}
`,
	} {
		if got, err := parse(text, RuleOptions{}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v, %v", name, got, err)
		}
	}
}

func TestValuesAreTextAsTyped(t *testing.T) {
	values := strings.Fields("01234 true no 1.50 0x1F 1e3 2026-01-01 1_000")
	text := "domain: d\ndescriptors:\n"
	for _, value := range values {
		text += "- {key: k, value: " + value + "}\n"
	}
	for i, node := range mustParse(t, text, RuleOptions{}).Domains[0].Nodes {
		if node.Value != values[i] {
			t.Errorf("%s became %q", values[i], node.Value)
		}
	}
}

func withLimit(limit string) string {
	return "domain: d\nmeters: {load: }\ndescriptors:\n- key: k\n  rate_limit: {" + limit + "}\n"
}

func TestFaultsNameThePlaceAndTheFix(t *testing.T) {
	const rate = "unit: day, requests_per_unit: 5, "
	for text, want := range map[string]string{
		"domain: d\ndescriptors:\n- key: k\n- key: k\n  Value: v":                 `f:5:3: unknown key "Value" in a descriptor; did you mean "value"?`,
		withLimit(rate + "burst_limit: 9"):                                        `f:5:49: unknown key "burst_limit" in a rate limit; did you mean "burst"?`,
		withLimit("unit: minutes, requests_per_unit: 5"):                          `f:5:22: unknown unit "minutes"; did you mean "minute"?`,
		withLimit("Unit: day, requests_per_unit: 5"):                              `f:5:16: unknown key "Unit" in a rate limit; did you mean "unit"?`,
		withLimit("unit: day, requestsPerUnit: 5"):                                `did you mean "requests_per_unit"?`,
		withLimit(rate + "cost: 2"):                                               `unknown key "cost" in a rate limit; it belongs in a descriptor`,
		"apiVersion: v1\nkind: ConfigMap\ndata:\n  config.yaml: |\n    domain: d": `f:1:1: this is a Kubernetes ConfigMap, not a rule file; pass the text under`,
		"domain: d\ndescriptors:\n\t- key: k":                                     `f:3:1: invalid YAML`,
		"domain: d\ndescriptors:\n- key: k\n\tvalue: v":                           `indent with spaces`,
		"domain: caf\xe9":                              `f:1:12: the byte 0xE9 is not UTF-8`,
		"domain:\u00a0d\ndescriptors: []":              "no-break space",
		"```yaml\ndomain: d\n```":                      "remove the Markdown fence",
		"# to do\n":                                    `f:1:1: the file is empty`,
		"- domain: d":                                  `f:1:1: a document must be a map`,
		"descriptors: []":                              `f:1:1: the top level needs "domain"`,
		"domain: d\ndomain: e":                         `f:2:1: "domain" is given twice; the first is on line 1`,
		"domain: d\n---\ndomain: d":                    `f:3:9: domain "d" is also defined at f:1`,
		"domain: d\ndescriptors:\n  key: k":            `f:3:3: descriptors must be a list`,
		"domain: d\ndescriptors: [{key: k}, {key: k}]": `f:2:25: k is also matched by the descriptor at f:2`,
		"domain: d\ndescriptors: [{key: k, share_threshold: true}]":                        `share_threshold needs a value with *`,
		"domain: d\ndescriptors: [{key: k, cost: 2}]":                                      `cost applies to the limits of its own descriptor`,
		"domain: d\ndescriptors: [{key: k, value_regex: 'a)|(b'}]":                         `f:2:37: value_regex: error parsing regexp`,
		"domain: d\ndescriptors: [{key: k, value_cidr: [10.0.0/8]}]":                       `f:2:37: "10.0.0/8" is not a network`,
		"domain: d\ndescriptors: [{key: k, value: v, value_cidr: '::1'}]":                  `value_cidr cannot go with value`,
		"domain: d\nplans: {free: }\ndescriptors: [{key: k, plan: {by: k, default: fre}}]": `unknown plan "fre"; did you mean "free"?`,
		"domain: d\nplans: {free: [{unit: day, requests_per_unit: 1}]}":                    `a plan's limit needs "name"`,
		"domain: d\nmeters: {m: {weights: [{expr: entries.size}]}}":                        `it gives a string, not a number`,
		"domain: d\nmeters: {m: {weights: [{expr: 'size * 2'}]}}":                          `f:2:31: expr: undeclared reference to 'size'`,
		withLimit("unit: day, requests_per_unit: '1,000'"):                                 `must be a number such as 1000 or 2.50, not "1,000"`,
		withLimit("unit: day, requests_per_unit: -1"):                                      `must not be negative`,
		withLimit("unit: day, requests_per_unit: 0.0000001"):                               `at most six decimal places`,
		withLimit("unit: day, requests_per_unit: 1000000000001"):                           `must be at most 1000000000000`,
		withLimit("unit: day, unlimited: true"):                                            `unit cannot go with unlimited`,
		withLimit(rate + "unit_multiplier: 4000"):                                          `unit_multiplier must be a whole number from 1 to 3650`,
		withLimit(rate + "per: [user]"):                                                    `per needs a "name"`,
		withLimit(rate + "capacity: 4"):                                                    `a hit would cost less than one of this limit's 4 internal tokens`,
		withLimit(rate + "initial: 6"):                                                     `initial must be at most 5`,
		withLimit(rate + "algorithm: fixed_window, burst: 9"):                              `burst is for token_bucket limits, and this one is fixed_window`,
		withLimit(rate + "calendar: Mars/Olympus"):                                         `unknown time zone "Mars/Olympus"`,
		withLimit(rate + "meter: lod"):                                                     `unknown meter "lod"; did you mean "load"?`,
		withLimit(rate + "name: a, replaces: [{name: a}]"):                                 `cannot replace itself`,
		withLimit(rate + `name: "a\r\nset-cookie: x"`):                                     `must not hold line breaks`,
		withLimit(rate + "on_exceeded: {headers: {'a b': c}}"):                             `"a b" is not a valid header name`,
		withLimit(rate + "on_exceeded: {action: degrade}"):                                 `on_exceeded needs "class"`,
		withLimit(rate + "on_exceeded: {action: delay, max_delay: 5}"):                     `max_delay must be a duration such as 500ms`,
		withLimit(rate + "max_acceleration: 5"):                                            `max_acceleration as a plain number is for estimated limits`,
		withLimit("unit: second, requests_per_unit: 5, consistency: estimated"):            `needs a period of at least 10s, which is 10 times --sync-interval`,
		withLimit("unit: day, requests_per_unit: 10001, algorithm: sliding_log"):           `at most 10000; use sliding_window`,
		withLimit(rate + "charge: always, on_exceeded: {action: delay, max_delay: 1s}"):    `charge: always cannot go with action: delay`,
		withLimit("max_concurrent: 2, unit: day"):                                          `unit cannot go with max_concurrent`,
		withLimit("max_concurrent: 1.5"):                                                   `max_concurrent must be a whole number from 1 to 100000`,
		withLimit(rate + "lease: 1m"):                                                      `lease is for max_concurrent`,
		withLimit(rate + "max_acceleration: {rate: 5}"):                                    `max_acceleration needs "unit"`,
		withLimit(rate + "on_exceeded: {ban: {after: 3, for: 1m}}"):                        `ban needs "within"`,
		withLimit(rate + "on_exceeded: {ban: {after: 1, for: 1h, max: 1m}}"):               `max must be at least 1h`,
		withLimit(rate + "on_exceeded: {action: flag, ban: {after: 1, for: 1h}}"):          `ban follows denials`,
	} {
		_, err := parse(text, RuleOptions{SyncInterval: time.Second})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q\n gave %v\n want only %s", text, err, want)
		}
	}
}

func TestEveryFaultIsReportedInOrder(t *testing.T) {
	_, err := Parse([]File{{"a", []byte(withLimit("unit: x, burst: y, requests_per_unit: 1") + "- {}\nextra: 1")}, {"b", []byte("[")}}, RuleOptions{})
	got := regexp.MustCompile(`(?m)^\w:\d+:\d+`).FindAllString(fmt.Sprint(err), -1)
	if len(got) != 5 || fmt.Sprint(got[:4]) != "[a:5:22 a:5:32 a:6:3 a:7:1]" {
		t.Errorf("got %v", err)
	}
}

func TestWhatRatelimitIgnoresLoadsWithAWarning(t *testing.T) {
	rules := mustParse(t, withLimit("unit: day, requests_per_unit: 010, shadow_mode: true")+"- {key: b, rate_limit: {unit: day}}", RuleOptions{})
	want := `[f:5:51: "shadow_mode" is ignored in a rate limit; it belongs in a descriptor, or give this limit on_exceeded: {action: shadow} ` +
		`f:5:46: requests_per_unit 010 is octal for 8; drop the leading 0 if that is not meant ` +
		`f:6:24: this limit has no requests_per_unit, so it denies every call]`
	if got := fmt.Sprint(rules.Warnings); got != want || rules.Domains[0].Nodes[0].Limits[0].Amount != 8*One {
		t.Errorf("got %s", got)
	}
}

func TestAnEstimatedLimitWithFewSyncsWarnsOfItsError(t *testing.T) {
	rules := mustParse(t, withLimit("unit: minute, requests_per_unit: 600, consistency: estimated"), RuleOptions{SyncInterval: 2 * time.Second})
	if got := fmt.Sprint(rules.Warnings); !strings.Contains(got, "about 5% more or less") || rules.Domains[0].Nodes[0].Limits[0].Algorithm != backend.Estimated {
		t.Errorf("got %s", got)
	}
}

func TestDocumentsAndMergedDomains(t *testing.T) {
	text := "domain: a\ndescriptors: [{key: k, rate_limit: {unit: day, meter: m}}]\n---\ndomain: b\n---\ndomain: a\nmeters: {m: }\ndescriptors: [{key: j}]"
	if rules := mustParse(t, text, RuleOptions{MergeDomains: true}); len(rules.Domains) != 2 || len(rules.Domains[0].Nodes) != 2 {
		t.Errorf("got %+v", rules.Domains)
	}
	if rules := mustParse(t, "domain: x\ndomain: a\n---\n[", RuleOptions{RatelimitSyntax: true}); len(rules.Domains) != 1 || rules.Domains[0].Name != "a" {
		t.Errorf("got %+v", rules.Domains)
	}
}

func TestAKeyOfOneAlgorithmChoosesItOverTheDefault(t *testing.T) {
	for keys, want := range map[string]backend.Algorithm{
		"name: x": backend.SlidingLog, "burst: 9": backend.TokenBucket, "calendar: UTC": backend.FixedWindow, "consistency: estimated": backend.Estimated,
	} {
		rules := mustParse(t, withLimit("unit: day, requests_per_unit: 5, "+keys), RuleOptions{Algorithm: backend.SlidingLog})
		if got := rules.Domains[0].Nodes[0].Limits[0].Algorithm; got != want {
			t.Errorf("%s gave %s", keys, AlgorithmName(got))
		}
	}
}

func TestSyncIntervalSuitsTheShortestEstimatedPeriod(t *testing.T) {
	for keys, want := range map[string]time.Duration{
		"unit: second": 0, "unit: minute, consistency: estimated": 100 * time.Millisecond, "unit: second, consistency: estimated": 20 * time.Millisecond,
	} {
		if got := (RuleOptions{}).SyncIntervalFor(mustParse(t, withLimit(keys), RuleOptions{})); got != want {
			t.Errorf("%s gave %v", keys, got)
		}
	}
}

func TestBoundsOfARuleSet(t *testing.T) {
	nested := func(levels int) string {
		return "domain: d\ndescriptors: " + strings.Repeat("[{key: k, descriptors: ", levels) + "[]" + strings.Repeat("}]", levels)
	}
	bomb := "domain: d\ndescriptors:\n- key: k\n  metadata:\n    a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 40; i++ {
		bomb += fmt.Sprintf("    a%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 10))
	}
	mustParse(t, nested(1024), RuleOptions{})
	for text, want := range map[string]string{
		nested(1025): "limit of 1024 levels", nested(2000): "limit of 1024 levels", bomb: "limit of 64 MiB",
		"domain: d\ndescriptors: &a [{key: k, descriptors: *a}]": "holds itself",
	} {
		if _, err := parse(text, RuleOptions{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gave %v, want %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(clean, false)
	f.Add(withLimit("unit: day, requests_per_unit: 2.5, meter: load, max_growth: {factor: 2, window: 1m}, on_exceeded: {headers: {a: b}}"), true)
	f.Add("domain: d\nplans: {p: [&l {name: n, unit: day, per: [a], replaces: [{name: x}]}]}\nmeters: {m: {learn: {by: a}, weights: [{match: {a: b}, expr: '1'}]}}\n"+
		"descriptors: [{key: k, value_cidr: ['::/0'], plan: {by: k, default: p}, metadata: {a: [1, ~, {<<: *l}]}, rate_limits: [*l]}]", false)
	placed := regexp.MustCompile(`^f:[1-9]\d*:[1-9]\d*: `)
	f.Fuzz(func(t *testing.T, text string, ratelimit bool) {
		if _, err := parse(text, RuleOptions{RatelimitSyntax: ratelimit}); err != nil && !placed.MatchString(err.Error()) {
			t.Errorf("the fault has no position: %v", err)
		}
	})
}

func FuzzAmount(f *testing.F) {
	for _, seed := range []string{"0", "2.50", ".000001", "1e12", "999999999999.999999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		amount, err := ParseAmount(text)
		if again, _ := ParseAmount(amount.String()); err == nil && (again != amount || amount < 0 || amount > MaxAmount) {
			t.Errorf("%q gave %d, which reads back as %d", text, amount, again)
		}
	})
}
