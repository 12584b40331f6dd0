package test

import (
	"net/http"
	"path/filepath"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const tierRules = `plans:
  free: [{name: calls, unit: year, requests_per_unit: 2}]
  pro: [{name: calls, unit: year, requests_per_unit: 9}, {name: extra, unit: year, requests_per_unit: 4}]
descriptors: [{key: app, plan: {by: app, from: tier, default: free}}]
`

// says runs a command against the service, and checks what it prints.
func (s *service) says(want string, args ...string) {
	s.t.Helper()
	_, text := s.cli(args...)
	contains(s.t, text, want)
}

func TestNothingShowsTheDefaultPlanInSilenceWhereCallsNameThePlan(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, tierRules))
	equal(t, "the calls admitted", s.count(9, "app=a", "tier=pro"), 4)

	s.says("this is pro, which the consumer's calls last had", "usage", "d", "app=a")
	s.says("so this is the default, free", "usage", "d", "app=unseen")
	s.says("tier=gold names no plan", "usage", "d", "app=a", "tier=gold")
	s.says("a pro extra 100% of 4", "consumer", "top", "d")
	contains(t, s.api(http.MethodGet, "domains/d/consumers/unseen/usage", "").body, `"plan_assumed":true`)
	s.says("a (from tier)", "consumer", "set", "d", "a", "--override", "extra=5")
	s.says("1 on the plan that tier names", "consumer", "list", "d", "--totals")

	// The last call is on the plan that lacks the limit which is used up.
	s.call("app=a", "tier=free")
	s.says("reset extra of the consumer a", "reset", "d", "app=a")
	equal(t, "the calls admitted after the reset", s.count(9, "app=a", "tier=pro"), 5)
}

func TestACycleDayGoesThroughEveryWayToEditRecords(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, tierRules))
	importing := func(text string, command ...string) []string {
		return append(command, testenv.WriteFile(t, filepath.Join(t.TempDir(), "list"), text))
	}
	put := func(body string) string { return s.api(http.MethodPut, "domains/d/consumers/a", body).body }

	s.says("CYCLE DAY OVERRIDES g pro 31", "group", "set", "d", "g", "--plan", "pro", "--cycle-day", "31")
	s.says("not a day from 1 to 31", "consumer", "set", "d", "a", "--cycle-day", "32")
	contains(t, put(`{"cycle_day": 15}`), `"cycle_day":15`)
	contains(t, put(`{"plan": "pro"}`), `"cycle_day":15`)
	for _, bad := range []string{"32", "-1", "1.5", `"15"`} {
		contains(t, put(`{"cycle_day": `+bad+`}`), "from 1 to 31")
	}
	s.says("id,plan,group,cycle_day a,pro,,15", "consumer", "list", "d", "--csv")
	export := s.api(http.MethodGet, "policy", "").body

	s.says("cycle_day 15 -> 3", append(importing("ID,Cycle day\na,3.0\n", "consumer", "import", "d"), "--dry-run")...)
	s.says("not a day", importing("id,cycle_day\na,15th\n", "consumer", "import", "d")...)
	s.cli(importing(`{"id": "a", "plan": "pro", "cycle_day": 7}`, "consumer", "import", "d")...)
	s.says("a pro - 7", "consumer", "get", "d", "a")
	s.cli(importing("id,cycle_day\na,\n", "consumer", "import", "d")...)
	s.says("ID PLAN GROUP OVERRIDES", "consumer", "get", "d", "a")

	s.cli(importing(export, "policy", "import")...)
	s.says("a pro - 15", "consumer", "get", "d", "a")
	s.says("ID PLAN GROUP OVERRIDES", "consumer", "set", "d", "a", "--cycle-day", "")
}
