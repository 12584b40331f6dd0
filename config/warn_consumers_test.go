package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestTwoKeysThatShareConsumersAreWarnedOf(t *testing.T) {
	const user = "{key: user, plan: {by: user}}"
	const prefixedUser = "{key: user, value: 'u-*', plan: {by: user}}"
	const prefixedOrg = "{key: org, value: 'org-*', plan: {by: org}}"
	for nodes, want := range map[string]int{
		user + ", {key: org, plan: {by: org}}":                            1,
		user + ", {key: org, plan: {by: org}}, " + prefixedOrg:            1,
		user + ", " + prefixedOrg:                                         1,
		user + ", " + prefixedUser:                                        0,
		prefixedUser + ", " + prefixedOrg:                                 0,
		prefixedUser + ", " + prefixedOrg + ", " + user:                   1,
		user + ", {key: a, descriptors: [{key: org, plan: {by: org}}]}":   1,
		user + ", {key: a, descriptors: [{key: user, plan: {by: user}}]}": 0,
	} {
		text := "domain: d\nplans: {p: []}\ndescriptors: [" + nodes + "]"
		rules, err := Parse([]File{{Name: "r", Data: []byte(text)}}, RuleOptions{})
		if err != nil {
			t.Fatal(err)
		}
		if strings.Count(fmt.Sprint(rules.Warnings), `plans go by "org" here and by "user" at r:3`) != want || len(rules.Warnings) != want {
			t.Errorf("%s: %v", nodes, rules.Warnings)
		}
	}
}
