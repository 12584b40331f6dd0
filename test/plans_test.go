package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const plans = `plans:
  free: [{name: calls, unit: year, unit_multiplier: 10, requests_per_unit: 2}]
  pro: [{name: calls, unit: year, unit_multiplier: 10, requests_per_unit: 5}]
  team: [{name: calls, unit: year, unit_multiplier: 10, requests_per_unit: 6}]
descriptors: [{key: app, plan: {by: app, default: free}}]
`

func (s *service) api(method, path, body string, headers ...string) reply {
	return send(s.t, method, "http://"+s.admin+"/v1/"+path, body, headers...)
}

func (s *service) put(path, body string) {
	s.t.Helper()
	if r := s.api(http.MethodPut, "domains/"+path, body); r.status != http.StatusOK {
		s.t.Fatalf("PUT %s: %d %s", path, r.status, r.body)
	}
}

// cli runs an admin command against the service.
func (s *service) cli(args ...string) (status int, output string) {
	s.t.Helper()
	status, output = run(s.t, append(args, "--admin-addr", s.admin)...)
	return status, strings.Join(strings.Fields(output), " ")
}

// used returns each of a consumer's buckets as name=used/limit, rounded.
func (s *service) used(id string) (text string) {
	var usage struct {
		Buckets []struct {
			Name        string
			Used, Limit float64
		}
	}
	_ = json.Unmarshal([]byte(s.api(http.MethodGet, "domains/maps/consumers/"+id+"/usage", "").body), &usage)
	for _, bucket := range usage.Buckets[1:] {
		text += fmt.Sprintf("%s=%.0f/%v ", bucket.Name, bucket.Used, bucket.Limit)
	}
	return text
}

// plansExample returns a copy of that example's rules, and the midnight at which its day ends.
func plansExample(t *testing.T) (path string, midnight time.Time) {
	zone := noonZone(t)
	rules := strings.ReplaceAll(testenv.ReadFile(t, example("envoy", "plans", "rules.yaml")), "calendar: UTC", "calendar: "+zone.String())
	year, month, day := time.Now().In(zone).Date()
	return testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rules), time.Date(year, month, day+1, 0, 0, 0, 0, zone)
}

func TestEnvoyPlansAndAnUpgradeOnAnotherReplica(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	url := testenv.StartRedis(t).URL()
	rules, midnight := plansExample(t)
	s, other := serve(t, rules, "--redis-url", url), serve(t, rules, "--redis-url", url)
	envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "plans", "envoy.yaml")), s)
	admits := func(calls int, path string, headers ...string) (admitted int, last reply) {
		for range calls {
			if last = envoy.get(path, headers...); last.status == http.StatusOK {
				admitted++
			}
		}
		return admitted, last
	}

	restOfDay := int(time.Until(midnight).Seconds()) + 1
	admitted, last := admits(103, "/", "x-developer", "acme")
	equal(t, "the free requests", admitted, 100)
	nearly(t, "Retry-After", last.header.Get("retry-after"), restOfDay)
	other.put("maps/consumers/acme", `{"plan": "pro"}`)
	testenv.Eventually(t, "the upgrade is in force", func() bool { last = envoy.get("/", "x-developer", "acme"); return last.status == http.StatusOK })
	equal(t, "the usage after the upgrade", strings.Fields(other.used("acme"))[0], "daily=101/10000")

	admitted, _ = admits(5, "/route", "x-developer", "spender")
	equal(t, "the dollar routes", admitted, 2)
	equal(t, "what they charged", s.used("spender"), "daily=2/100 spend=2/2.5 ")

	admitted, _ = admits(15, "/", "x-developer", "crowd", "x-end-user", "greedy")
	equal(t, "one end user's requests", admitted, 10)
	equal(t, "another's status", envoy.get("/", "x-developer", "crowd", "x-end-user", "patient").status, 200)
	equal(t, "what they charged", s.used("crowd"), "daily=11/100 spend=0/2.5 fair=10/10 ")
}

func TestOverridesGroupsAndAPlanThatLeaves(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		rules := rulesFile(t, plans)
		s := serve(t, rules, flags...)
		equal(t, "the default plan's calls", s.count(9, "app=a"), 2)
		s.put("d/consumers/a", `{"plan": "pro"}`)
		equal(t, "the further calls on the next plan", s.count(9, "app=a"), 3)
		s.put("d/consumers/a", `{"plan": "pro", "overrides": {"calls": 7}}`)
		equal(t, "those with an override", s.count(9, "app=a"), 2)

		s.put("d/groups/g", `{"plan": "team"}`)
		s.put("d/consumers/b", `{"plan": "pro", "group": "g"}`)
		s.put("d/consumers/c", `{"plan": "pro", "group": "g"}`)
		equal(t, "two members' calls", fmt.Sprint(s.count(9, "app=b"), s.count(9, "app=c")), "5 1")
		equal(t, "a reset of one member", s.api(http.MethodDelete, "domains/d/consumers/b/usage?holder=consumer", "").status, 200)
		equal(t, "its calls while the group is spent", s.count(1, "app=b"), 0)

		s.put("d/consumers/e", `{"plan": "pro"}`)
		testenv.WriteFile(t, rules, "domain: d\n"+strings.Replace(plans, "pro:", "renamed:", 1))
		s.await(2, "tollgate_reloads_total", "success")
		equal(t, "the calls once its plan has left", s.count(9, "app=e"), 2)
		equal(t, "the warnings", strings.Count(s.Output(), "a plan in use is not in the rules"), 1)
		contains(t, s.api(http.MethodGet, "domains/d/consumers/e", "").body, "no longer in the rules")
	})
}

func TestPolicyInACluster(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans), "--redis-url", testenv.StartCluster(t, 3)[0].URL())
	s.put("d/groups/g", `{"plan": "team"}`)
	s.put("d/consumers/a", `{"plan": "pro", "group": "g"}`)
	equal(t, "the calls admitted", s.count(9, "app=a"), 5)
	_, output := s.cli("reset", "d", "app=a")
	contains(t, output, "for the group")
	equal(t, "those after a reset", s.count(9, "app=a"), 5)
}

func TestAnAcknowledgedWriteSurvivesAKill(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans), "--data-dir", t.TempDir())
	s.put("d/consumers/a", `{"plan": "pro"}`)
	s.Kill()
	equal(t, "the calls admitted", s.start().count(9, "app=a"), 5)
	equal(t, "there being a warning", strings.Contains(s.Output(), "WARN"), false)
}

func TestWarnsWhenPolicyMayNotLast(t *testing.T) {
	t.Parallel()
	contains(t, serve(t, rulesFile(t, plans)).Output(), "will be lost at restart")
	s := serve(t, rulesFile(t, plans), "--redis-url", testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lru").URL())
	testenv.Eventually(t, "it warns", func() bool { return strings.Contains(s.Output(), "maxmemory-policy can evict") })
}

func TestAdminValidation(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	const a, call = "domains/d/consumers/a", `{"domain": "d", "descriptors": [{"entries": [{"key": "app", "value": "a"}], "hitsAddend": 3}]}`
	for _, c := range []struct {
		method, path, body string
		status             int
		text               string
	}{
		{"PUT", a, `{"plan": "gold"}`, 400, "it has free, pro, team"},
		{"PUT", a, `{"plna": "pro"}`, 400, "unknown field"},
		{"PUT", a, `{"plan": 1}`, 400, "cannot be a JSON number"},
		{"PUT", a, `null`, 400, "one JSON object"},
		{"PUT", a, `{} {}`, 400, "one JSON object"},
		{"PUT", a, `{"group": "g"}`, 400, "create it first"},
		{"PUT", a, `{"overrides": {"daily": 1}}`, 400, "they have calls"},
		{"PUT", a, `{"overrides": {"calls": -1}}`, 400, "must not be negative"},
		{"PUT", a, `{"overrides": {"calls": null}}`, 400, "must be a number"},
		{"PUT", a, `{"plan": "` + strings.Repeat("x", 1<<17) + `"}`, 413, "64 KiB"},
		{"PUT", a + strings.Repeat("a", 256), `{}`, 400, "256 bytes"},
		{"PUT", "domains/d/groups/g", `{}`, 400, "a group has a plan"},
		{"PUT", "domains/x/consumers/a", `{}`, 404, "no domain"},
		{"GET", a, "", 404, "no consumer"},
		{"DELETE", a, "", 404, "no consumer"},
		{"GET", "domains/d/consumers?limit=0", "", 400, "from 1 to 1000"},
		{"GET", "domains/d/plans?limit=1&after=free", "", 200, `"next":"pro"`},
		{"GET", "domains", "", 200, `"consumer_key":"app"`},
		{"POST", "explain", call, 200, `"allowed":false`},
		{"POST", "usage", call, 200, `"used":0,"remaining":2`},
		{"POST", "usage", `{}`, 400, "domain is empty"},
		{"POST", "reset?name=other", call, 404, "no such bucket"},
		{"GET", "openapi.json", "", 200, `"openapi"`},
	} {
		r := s.api(c.method, c.path, c.body)
		equal(t, fmt.Sprintf("the status of %s %.40s %.40s", c.method, c.path, c.body), r.status, c.status)
		contains(t, r.body, c.text)
	}
}

func TestAnyIDWorks(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	for _, id := range []string{"a/b", "a//b/", "../x", "a b+c", "名前", "100%", "a?b#c", "a/usage", "/", "//", "%2F", "%FF%2F", "...", "./", "usage", " ", "\\", "\uFFFD", "line\nbreak"} {
		s.put("d/consumers/"+url.PathEscape(id), `{"plan": "pro"}`)
		request := testenv.Call("d", "app=")
		request.Descriptors[0].Entries[0].Value = id
		response, _ := s.try(request)
		equal(t, "the limit of "+id, response.GetStatuses()[0].GetCurrentLimit().GetRequestsPerUnit(), 5)
		equal(t, "resetting "+id, s.api(http.MethodDelete, "domains/d/consumers/"+url.PathEscape(id)+"/usage", "").status, 200)
		status, output := s.cli("consumer", "delete", "d", id)
		equal(t, "deleting it: "+output, status, 0)
	}
	logs(t, s, `msg="consumer set" domain=d id="line\nbreak" plan=pro`, `msg="consumer deleted" domain=d id=名前`)
}

func TestAdminRefusesOtherSitesAndWrongTokens(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, plans)
	local := serve(t, rules)
	for header, want := range map[[2]string]int{
		{"Origin", "http://" + local.admin}: 200, {"Host", "localhost:6070"}: 200, {"Host", "[::1]"}: 200,
		{"Origin", "http://evil.example"}: 403, {"Origin", "null"}: 403, {"Origin", "http://127.0.0.1:1"}: 403,
		{"Host", "evil.example"}: 403, {"Host", "127.0.0.1.evil.example"}: 403,
	} {
		equal(t, fmt.Sprint("the status with ", header), local.api(http.MethodPut, "domains/d/consumers/a", "{}", header[:]...).status, want)
	}

	// It refuses before it listens, so nothing is opened off loopback.
	exposed := prepare(t, false, rules, "--admin-addr", ":0").launch()
	equal(t, "the exit status off loopback", exposed.Wait(), 1)
	logs(t, exposed, "needs --admin-token-file")

	token := testenv.WriteFile(t, filepath.Join(t.TempDir(), "token"), "first\n")
	s := serve(t, rules, "--admin-token-file", token, "--debug-routes")
	with := func(value string) int { return s.api(http.MethodGet, "domains", "", "Authorization", value).status }
	equal(t, "the statuses", fmt.Sprint(with(""), with("Bearer "), with("Bearer firs"), with("Basic first"), with("Bearer first")), "401 401 401 401 200")
	testenv.WriteFile(t, token, "second")
	status, _ := s.cli("group", "list", "d", "--admin-token-file", token)
	equal(t, "those after rotation", fmt.Sprint(with("Bearer first"), status), "401 0")
	testenv.WriteFile(t, token, "")
	equal(t, "the status with an empty token file", with("Bearer "), 503)
}

func TestAdminCommands(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, plans), flags...)
		s.count(2, "app=a")
		for _, c := range [][2]string{
			{"usage d app=a", "app=a calls: 2 per 10 years 2 0"},
			{"reset d app=a", "per 10 years 0 2 - passes"},
			{"group set d g --plan team", "ID PLAN OVERRIDES g team -"},
			{"consumer set d a --plan pro --override calls=2.5", "a pro - calls=2.5"},
			{"consumer set d a --group g", "a pro g calls=2.5"},
			{"consumer set d b", "b (default) - -"},
			{"consumer get d a --json", `{"id":"a","plan":"pro","group":"g","overrides":{"calls":2.5}}`},
			{"consumer list d", "a pro g calls=2.5 b (default)"},
			{"consumer set d a --override calls=", "a pro g -"},
			{"consumer delete d b", "deleted consumer b"},
			{"consumer get d b", `has no consumer "b"`},
			{"consumer sett", "unknown command"},
		} {
			_, output := s.cli(strings.Fields(c[0])...)
			contains(t, output, c[1])
		}
	})
}

// exportV1 is a stored format: later releases must go on importing it.
const exportV1 = `{"version": 1,
"groups": [
{"domain":"d","id":"g","plan":"team"}
],
"consumers": [
{"domain":"d","id":"a","plan":"pro","group":"g","overrides":{"calls":999999999999.999999}},
{"domain":"d","id":"b"}
]}
`

func TestImportIsAllOrNothingAndExportRoundTrips(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, plans), flags...)
		load := func(text string, more ...string) string {
			status, output := s.cli(append([]string{"policy", "import", testenv.WriteFile(t, filepath.Join(t.TempDir(), "export"), text)}, more...)...)
			return strconv.Itoa(status) + " " + output
		}
		gone := strings.Replace(exportV1, `"b"}`, `"b","plan":"gone"}`, 1)
		for text, want := range map[string]string{
			gone: `consumer "b": the domain "d" has no plan "gone"`, exportV1[:100]: "not valid JSON",
			strings.Replace(exportV1, `"b"}`, `"a"}`, 1): "in the file twice", strings.Replace(exportV1, ": 1", ": 2", 1): "version 2",
		} {
			contains(t, load(text), "1 ", want)
		}
		contains(t, s.api(http.MethodGet, "policy", "").body, "\"groups\": [\n],\n\"consumers\": [\n]")

		equal(t, "an unchecked import", load(gone, "--unchecked"), "0 imported 2 consumers and 1 group")
		equal(t, "a good one", load("\uFEFF"+exportV1), "0 imported 2 consumers and 1 group")
		_, exported := run(t, "policy", "export", "--admin-addr", s.admin)
		equal(t, "the export", exported, exportV1)
	})
}
