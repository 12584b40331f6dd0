package override

import (
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
)

const testPlans = `
  free: [{name: n, unit: day, requests_per_unit: 1000}, {name: fair, unit: minute, requests_per_unit: 5, per: [user]}]
  pro: [{name: n, unit: day, requests_per_unit: 9000}]
  twin: [{name: n, unit: hour, unit_multiplier: 24, requests_per_unit: 1000}]
  monthly: [{name: n, unit: month, requests_per_unit: 9000}]
  open: [{name: n, unlimited: true}]`

func domainOf(t *testing.T, plans, choice string) *config.Domain {
	t.Helper()
	text := "domain: d\ndescriptors: [{key: k, plan: {by: k, " + choice + "}}]\nplans:" + plans
	rules, err := config.Parse([]config.File{{Data: []byte(text)}}, config.RuleOptions{})
	if err != nil {
		t.Fatal(err)
	}
	return rules.Domains[0]
}

// holderOf reads a plan, and perhaps after a space one limit's overrides.
func holderOf(t *testing.T, text string) Holder {
	t.Helper()
	plan, overrides, _ := strings.Cut(text, " ")
	limit, terms, _ := strings.Cut(overrides, "=")
	list, err := Parse(limit, terms)
	if err != nil {
		t.Fatal(err)
	}
	return Holder{Plan: plan, Overrides: list}
}

func TestAnAmountWithASignIsRefused(t *testing.T) {
	for _, text := range []string{"+500", "-500", "-0", "5; +5 until 2999-01-01"} {
		if _, err := Parse("n", text); err == nil || !strings.Contains(err.Error(), "write the new total") {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestAChangeOfRecordSaysWhatBecomesOfItsOverrides(t *testing.T) {
	plans := PlansOf(domainOf(t, testPlans, "default: free"))
	for _, c := range [][3]string{
		{"free n=1500", "pro n=1500", `the override of "n" caps it at 1500, below the 9000 of the plan "pro"`},
		{" n=1500", "pro n=1500", `the override of "n" caps it at 1500, below the 9000 of the plan "pro"`},
		{"pro n=20000", " n=20000", `the override of "n" keeps it at 20000, above the 1000 of the plan "free"`},
		{"pro n=unlimited", "free n=unlimited", `the override of "n" keeps it unlimited, above the 1000 of the plan "free"`},
		{"free n=500", "monthly n=500", `the override of "n" was 500 per day, and is now 500 per month, in place of the 9000 of the plan "monthly"`},
		{"free n=0", "open n=0", `the override of "n" suspends nothing, since the plan "open" makes it unlimited`},
		{"pro", "pro fair=9 for user=bob", `the override of "fair" for one "user" does nothing, since the plan "pro" has no such limit`},
		{"pro fair=1", "free fair=1", `the override of "fair" caps it at 1, below the 5 of the plan "free"`},
		{"pro fair=1", "monthly fair=1", ""},
		{"free n=500", "twin n=500", ""},
		{"free n=500", " n=500", ""},
		{"free n=1500", "pro n=2000", ""},
		{"free n=20000", "pro n=20000", ""},
		{"free n=unlimited", "open n=unlimited", ""},
	} {
		if got := strings.Join(plans.Surprises(holderOf(t, c[0]), holderOf(t, c[1])), "; "); got != c[2] {
			t.Errorf("from %q to %q: %s", c[0], c[1], got)
		}
	}
	if idle := PlansOf(domainOf(t, testPlans, "from: tier, default: pro")).Idle(holderOf(t, " fair=1")); idle != nil {
		t.Errorf("calls can name a plan with that limit, and yet: %q", idle)
	}
}

func TestAChangeOfRulesCountsWhomItAffects(t *testing.T) {
	before := domainOf(t, testPlans, "default: free")
	for _, c := range []struct {
		old, edited, choice, warning string
		want                         Toll
	}{
		{"1000", "10", "default: free", "", Toll{}},
		{"free: [{name: n", "free: [{name: m", "default: free", `d plan free: "n" is renamed or gone`, Toll{Voided: 2, Reinstated: 1}},
		{"pro: [{name: n, unit: day", "pro: [{name: n, unit: week", "default: free", "now count per week", Toll{Redefined: 1}},
		{", per: [user]", "", "default: free", "no longer counts per user", Toll{Voided: 1}},
		{"", "", "default: open", `for those moved to open: "n" becomes unlimited`, Toll{Voided: 1, Reinstated: 1}},
		{"pro:", "gold:", "", "plan pro, for those left with no plan", Toll{Voided: 3, Reinstated: 2}},
	} {
		change := NewRuleChange(before, domainOf(t, strings.Replace(testPlans, c.old, c.edited, 1), c.choice))
		var toll Toll
		for _, holder := range []string{" n=0", "free n=5", "pro n=5", "pro n=0", "pro fair=1", "free fair=0 for user=bob", "free"} {
			change.Count(&toll, holderOf(t, holder))
		}
		warnings := strings.Join(change.Warnings(), "\n")
		if toll != c.want || !strings.Contains(warnings, c.warning) || (warnings == "") != (c.warning == "") {
			t.Errorf("from %q to %q: %+v, with\n%s", c.old, c.edited, toll, warnings)
		}
	}
}
