package config

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestFaultsAndWarningsOfPricesAndReports(t *testing.T) {
	priced := func(meter string) string { return "meters: {usd: {" + meter + "}, in: {}}" }
	const budget = "plans: {p: [{name: n, unit: day, requests_per_unit: 9, meter: m}]}\n"
	const reporting = "descriptors: [{key: used, reports: m, plan: {by: used}}, {key: k, plan: {by: k}}]\n"
	for text, want := range map[string]string{
		priced("prices: [{of: {in: 2.5}}]"):                             "",
		priced("prices: [{match: {a: b}, of: {in: 1}}]"):                `a call can match no price of the meter "usd"`,
		priced("default: 1, prices: [{match: {a: b}, of: {in: 1}}]"):    "",
		priced("prices: [{of: {in: 1}}, {match: {a: b}, of: {in: 2}}]"): "this price never applies",
		priced("prices: []"):                                            "prices must list at least one",
		priced("prices: [{per: 10}]"):                                   `a price needs "of"`,
		priced("prices: [{of: {}}]"):                                    "of must give the price of 1 to 8 meters",
		priced("prices: [{of: {in: }}]"):                                `the meter "in" needs its price here`,
		priced("prices: [{of: {inn: 1}}]"):                              `unknown meter "inn"`,
		priced("prices: [{of: {usd: 1}}]"):                              `the meter "usd" has prices itself`,
		priced("prices: [{of: {in: -1}}]"):                              "must not be negative",
		priced("settle: {}, prices: [{of: {in: 1}}]"):                   "settle cannot go with prices",
		budget + reporting + "meters: {m: {default: skip}}":             "",
		budget + reporting + "meters: {m: {}}":                          `also counts 1 of "m"`,
		"meters: {m: {}}\ndescriptors: [{key: k, reports: m}]":          "reports applies to the limits of its own descriptor",
		budget + "meters: {m: {default: 99, settle: {}}}\n" + reporting: "",
		"meters: {m: {}}\n" + "descriptors: [{key: k, reports: m, rate_limit: {unit: day, requests_per_unit: 1}}]": "this limit never applies",
	} {
		rules, err := parse("domain: d\n"+text, RuleOptions{})
		if err == nil {
			err = errors.Join(rules.Warnings...)
		}
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}
