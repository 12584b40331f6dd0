package test

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

const billingRules = `meters: {m: {default: 0.1, settle: {}}, unused: {default: 1}}
plans:
  free: [{name: budget, unit: year, requests_per_unit: 1e6, meter: m}]
  "=pro": [{name: soft, unit: year, requests_per_unit: 1e6, on_exceeded: {action: flag}}]
descriptors:
  - {key: app, plan: {by: app, from: tier, default: free, history: true}}
  - {key: ip, rate_limits: [{unit: year, requests_per_unit: 9}, {unit: year, requests_per_unit: 1}]}
`

func TestAReportHasThePlansAndGroupsOfItsCalls(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, billingRules))
	const columns = `allowed,denied,requests,units.m,estimated.m,denied_by.budget,denied_by.group/budget,` +
		`denied_by.ip/year,"denied_by.ip/year #2",over_limit.group/soft,over_limit.soft,refused_probes,unsettled.m`
	_, text := s.cli("report", "d", "--csv")
	equal(t, "the report of no usage", text, "id,"+columns+",plan,group")

	s.put("d/groups/acme", `{"plan": "=pro"}`)
	s.put("d/consumers/alice", `{"group": "acme"}`)
	s.put("d/consumers/bob", `{"group": "acme"}`)
	s.settle(s.call("app=alice"), 7)
	s.count(2, "app=bob")
	s.api(http.MethodDelete, "domains/d/consumers/bob", "")
	s.call("app=bob")
	s.count(2, "app=carol", "tier==pro", "ip=1")

	_, text = s.cli("report", "d", "--csv")
	contains(t, text, "for 1 consumer, such as bob, there was more than one plan or group", "id,"+columns+",plan,group "+
		`alice,1,0,1,7,0.1,0,0,0,0,0,0,0,0,free,acme `+
		`bob,3,0,3,0.3,0.3,0,0,0,0,0,0,0,3,free,"'(none) + acme" `+
		`carol,1,1,1,0.1,0.1,0,0,0,1,0,0,0,1,'=pro,`)
	_, text = s.cli("report", "d", "--csv", "--split")
	contains(t, text, "bob,1,0,1,0.1,0.1,0,0,0,0,0,0,0,1,free, bob,2,0,2,0.2,0.2,0,0,0,0,0,0,0,2,free,acme")
	_, text = s.cli("report", "d", "--csv", "--by", "group")
	equal(t, "the totals by group", text, "group,"+columns+" ,2,1,2,0.2,0.2,0,0,0,1,0,0,0,2 acme,3,0,3,7.2,0.3,0,0,0,0,0,0,0,2")
	_, text = s.cli("history", "d", "acme", "--step", "day")
	contains(t, text, "acme is a group", "UNITS.m ESTIMATED.m UNSETTLED.m")

	now := time.Now().UTC()
	nextMonth := time.Date(now.Year(), now.Month()+1, 1, 0, 0, 0, 0, time.UTC)
	_, text = s.cli("report", "d", "--cycles-ending", nextMonth.Format(time.DateOnly), "--csv")
	contains(t, text, "may not be over", ",plan,group,start,end")
	_, text = s.cli("report", "d", "--month", nextMonth.Format("2006-01"))
	contains(t, text, "is not over")
	for flags, want := range map[string]string{
		"--month 2001-01":                   "2001-01 is not whole",
		"--month 2027-13":                   "must be written like 2027-01",
		"--month 2027-01 --to 2027-01-05":   "give only one of",
		"--cycles-ending 2027-02-30":        "must be a date",
		"--by plan":                         "must be consumer or group",
		"--by group --split --month 2027-1": "cannot go with --by group",
	} {
		status, text := s.cli(append([]string{"report", "d"}, strings.Fields(flags)...)...)
		equal(t, "failing for "+flags, status != 0, true)
		contains(t, text, want)
	}
}

func TestUsageOfAMeterThatHasLeftTheRulesIsStillReported(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := serve(t, rulesFile(t, billingRules), "--data-dir", dir)
	s.call("app=alice")
	s.stop()
	rules := "plans: {other: []}\ndescriptors: [{key: app, plan: {by: app, default: other, history: true}}]\n"
	_, text := serve(t, rulesFile(t, rules), "--data-dir", dir).cli("report", "d", "--csv")
	equal(t, "the report", text, "id,allowed,denied,requests,units.m,estimated.m,refused_probes,unsettled.m,plan,group alice,1,0,1,0.1,0.1,0,1,free,")
}
