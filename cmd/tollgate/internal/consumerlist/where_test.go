package consumerlist

import (
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func choosing(t *testing.T, conditions ...string) Options {
	options := Options{Plans: PlanNames{}}
	for _, text := range []string{"Pro Monthly=pro", "2.0 = team", "Legacy=", "=free"} {
		testenv.Must(t, options.Plans.Add(text))
	}
	for _, text := range conditions {
		condition, ok := ParseCondition(text)
		if !ok {
			t.Fatalf("%q is not a condition", text)
		}
		options.Where = append(options.Where, condition)
	}
	return options
}

func TestRowsAreChosenAndPlansMapped(t *testing.T) {
	const text = "ID;Plan;Status\na;#N/A;cancelled\na; pro\u00A0 MONTHLY ;Active \nb;2.0;trialing\nID;Plan;Status\nc;Legacy;active\nd;\ne;gold;active\n"
	for conditions, want := range map[string]string{
		"status=active":                 "a plan=pro | c plan= | e plan=gold",
		"status=active,STATUS=trialing": "a plan=pro | b plan=team | c plan= | e plan=gold",
		"status!=cancelled,id!=e":       "a plan=pro | b plan=team | c plan= | d plan=free",
		"status=active,plan=gold":       "e plan=gold",
		"status=":                       "d plan=free",
		"state=active":                  `error: line 1: the header has no column "state" for --where; it has ["ID" "Plan" "Status"]`,
	} {
		if got := describe(text, choosing(t, strings.Split(conditions, ",")...)); got != want {
			t.Errorf("%s: %s", conditions, got)
		}
	}
	list, err := Read(text, choosing(t, "status=trialing"))
	testenv.Must(t, err)
	const causes = `2 with Status "active", 1 with Status "", 1 with Status "Active", 1 with Status "cancelled"`
	if list.LeftOut.Causes() != causes || list.Ignored != nil {
		t.Errorf("left out %s, and ignored %q", list.LeftOut.Causes(), list.Ignored)
	}
}

func TestChoosingRowsHidesNoFault(t *testing.T) {
	for text, want := range map[string]string{
		"id,plan,status\na,Pro, Monthly,active\n":       "line 2: it has 4 cells",
		"id,plan,Status,STATUS\na,pro,active,x\n":       "columns 3 and 4 could both be",
		"id,product,status\na,pro,active\n":             `no column "plan" for --map`,
		"id,plan,status,override.daily\na,,active,+5\n": "have a sign",
		`{"id": "a"}`: "this file is JSON",
	} {
		if got := describe(text, choosing(t, "status=active")); !strings.Contains(got, want) {
			t.Errorf("%q: %s", text, got)
		}
	}
	if choosing(t).Plans.Add("pro monthly=team") == nil {
		t.Error("one name was mapped to two plans")
	}
}
