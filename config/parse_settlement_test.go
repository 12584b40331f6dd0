package config

import (
	"slices"
	"strings"
	"testing"
)

func withSettle(settle string) string {
	return "domain: d\nmeters: {m: {settle: " + settle + "}}\n" +
		"descriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 9, meter: m}}]\n"
}

func TestSettleNamesItsOrigins(t *testing.T) {
	for settle, want := range map[string][]Origin{
		`{}`:                              nil,
		`{body: usage.total_tokens}`:      {{"body", "usage.total_tokens"}},
		`{body: [usage.in, usage.out_2]}`: {{"body", "usage.in"}, {"body", "usage.out_2"}},
		`{header: X-Cost}`:                {{"header", "X-Cost"}},
		`{metadata: "a.b:c:d"}`:           {{"metadata", "a.b:c:d"}},
		`{expr: response.total_size / 2}`: {{"expr", "response.total_size / 2"}},
	} {
		got := mustParse(t, withSettle(settle), RuleOptions{}).Domains[0].Meters["m"].Settle.Origins
		if !slices.Equal(got, want) {
			t.Errorf("%s has the origins %v, want %v", settle, got, want)
		}
	}
}

func TestSettleRefusesAnOriginThatWouldNeverGiveAnAmount(t *testing.T) {
	for settle, want := range map[string]string{
		`{body: ""}`:                   "keys with dots between them",
		`{body: []}`:                   "needs a field",
		`{body: [a, null]}`:            "needs a field",
		`{body: usage..total}`:         "keys with dots between them",
		`{body: .usage}`:               "keys with dots between them",
		`{body: $.usage.total}`:        "keys with dots between them",
		`{body: /usage/total}`:         "keys with dots between them",
		`{body: "choices[0].usage"}`:   "looks into a list",
		`{body: choices.0.usage}`:      "looks into a list",
		`{body: usage.in + usage.out}`: "is not one field",
		`{body: [usage.in, usage.in]}`: "listed twice",
		`{header: "x cost"}`:           "not the name of a header",
		`{header: ""}`:                 "not the name of a header",
		`{metadata: cost}`:             "NAMESPACE:KEY",
		`{metadata: "a::b"}`:           "NAMESPACE:KEY",
		`{expr: "1) + (2"}`:            "at character 2",
		`{body: a, header: b}`:         "cannot go with body",
	} {
		_, err := parse(withSettle(settle), RuleOptions{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives the error %v, want %q", settle, err, want)
		}
	}
}
