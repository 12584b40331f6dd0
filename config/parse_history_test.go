package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestHistoryAndItsRetentions(t *testing.T) {
	for value, want := range map[string]string{
		"true": "168 400", "false": "0 0", "{}": "168 400", "{hours: 48}": "48 400", "{days: 2}": "48 2", "{hours: 744, days: 800}": "744 800",
		"{hours: 23}": "must be at least 24", "{hours: 49, days: 2}": "must be at most 48", "{days: 0}": "from 1 to 3660",
		"{day: 3}": `did you mean "days"`, "7d": "true or false",
	} {
		file := "domain: d\nplans: {p: [{name: a, unlimited: true}]}\ndescriptors: [{key: k, plan: {by: k, history: " + value + "}}]"
		rules, err := Parse([]File{{Data: []byte(file)}}, DefaultSettings().RuleOptions)
		if err == nil {
			if plan := rules.Domains[0].Nodes[0].Plan; fmt.Sprint(plan.HistoryHours, plan.HistoryDays) != want {
				t.Errorf("%s gives %+v, want %s", value, plan, want)
			}
		} else if !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", value, err, want)
		}
	}
}
