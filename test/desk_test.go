package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const deskPlans = `plans:
  free: [{name: calls, unit: year, requests_per_unit: 4}, {name: fair, unit: year, requests_per_unit: 2, per: [user]}]
  pro: [{name: calls, unit: year, requests_per_unit: 10}]
  team: [{name: pool, unit: year, requests_per_unit: 20}]
descriptors: [{key: app, plan: {by: app, default: free}}]
`

// commands runs each command in turn, and looks for a text in what it prints.
func (s *service) commands(steps ...[2]string) {
	s.t.Helper()
	for _, step := range steps {
		if _, output := s.cli(strings.Fields(step[0])...); !strings.Contains(output+"$", step[1]) {
			s.t.Errorf("%s\n got %s\nwant %s", step[0], output, step[1])
		}
	}
}

func TestSettingEachFormOfOverride(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, deskPlans))
	s.commands([][2]string{
		{"consumer set d a --override calls=unlimited", "a (default) - calls=unlimited$"},
		{"consumer set d a --override fair=5 --for user=bob --expires 2999-01-31", "calls=unlimited,fair=5 for user=bob until 2999-01-31T00:00:00Z$"},
		{"consumer set d a --override calls=1 --for user=bob", `"calls" has no bucket for each "user"`},
		{"consumer set d a --override calls=1 --expires 2001-01-01", "which has passed"},
		{"consumer set d a --override calls=1 --expires soon", "such as 12h or 7d"},
		{"consumer set d a --expires 7d", "need an --override"},
		{"group set d g --plan team --override pool=30 --expires 7d", "g team pool=30 until 2"},
		{"group set d g --override pool=25", "g team pool=25$"},
	}...)
	equal(t, "bob's calls, and another user's", fmt.Sprint(s.count(9, "app=a", "user=bob"), s.count(9, "app=a", "user=eve")), "5 2")

	s.commands([2]string{"usage d app=a user=bob", "note: calls is unlimited, by an override of the consumer"})

	// This is what a client of the first release sends.
	s.put("d/consumers/a", `{"plan": "free", "overrides": {"calls": 9}}`)
	s.commands([][2]string{
		{"consumer get d a", "calls=9,fair=5 for user=bob until"},
		{"consumer set d a --override fair=", "calls=9,fair=5 for user=bob until"},
		{"consumer set d a --override fair= --for user=bob", "calls=9$"},
	}...)
	contains(t, s.api(http.MethodPut, "domains/d/consumers/a", `{"special_overrides": [{"limit": "calls"}]}`).body, "either an amount or unlimited")
	equal(t, "the log naming an end user", strings.Contains(s.Output(), "bob"), false)
}

func TestAStaleWriteIsRefused(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, deskPlans), flags...)
		const a = "domains/d/consumers/a"
		status := func(method, body string, header ...string) int { return s.api(method, a, body, header...).status }
		equal(t, "replacing no record", status(http.MethodPut, "{}", "If-Match", "*"), 412)
		first := s.api(http.MethodPut, a, `{"plan": "free"}`, "If-None-Match", "*").header.Get("ETag")
		equal(t, "the tag when read", s.api(http.MethodGet, a, "").header.Get("ETag"), first)
		equal(t, "creating it again", status(http.MethodPut, "{}", "If-None-Match", "*"), 412)
		equal(t, "the first change", status(http.MethodPut, `{"plan": "pro"}`, "If-Match", `"other", `+first), 200)
		equal(t, "stale changes", fmt.Sprint(status(http.MethodPut, "{}", "If-Match", first), status(http.MethodDelete, "", "If-Match", first)), "412 412")
		contains(t, s.api(http.MethodGet, a, "").body, `"plan":"pro"`)
	})
}

func TestOneOfManyWritersWinsAndSetLosesNoChange(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		rules := rulesFile(t, deskPlans)
		s := serve(t, rules, flags...)
		replicas := []*service{s, s}
		if len(flags) > 0 {
			replicas[1] = serve(t, rules, flags...)
		}
		const a = "domains/d/consumers/a"
		var writers sync.WaitGroup
		for round := range 20 {
			tag, statuses := s.api(http.MethodPut, a, "{}").header.Get("ETag"), make([]int, 8)
			for i := range statuses {
				writers.Go(func() {
					statuses[i] = replicas[i%2].api(http.MethodPut, a, fmt.Sprintf(`{"overrides": {"calls": %d}}`, i), "If-Match", tag).status
				})
			}
			writers.Wait()
			equal(t, fmt.Sprint("the winners of round ", round), strings.Count(fmt.Sprint(statuses), "200"), 1)
		}
		for i := range 6 {
			writers.Go(func() {
				replicas[i%2].cli("consumer", "set", "d", "b", "--override", "fair=1", "--for", fmt.Sprint("user=", i))
			})
		}
		writers.Wait()
		equal(t, "the overrides kept", strings.Count(s.api(http.MethodGet, "domains/d/consumers/b", "").body, "user="), 6)
	})
}

func TestRecordsOutliveTheirGroupAndPlan(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, deskPlans)
	s := serve(t, rules)
	s.put("d/groups/g", `{"plan": "team"}`)
	s.put("d/consumers/a", `{"plan": "pro", "group": "g", "overrides": {"fair": 1}}`)
	s.put("d/consumers/b", `{"group": "g"}`)
	testenv.WriteFile(t, rules, "domain: d\n"+strings.NewReplacer("pro:", "gold:", "fair", "even").Replace(deskPlans))
	s.await(2, "tollgate_reloads_total", "success")
	s.commands([][2]string{
		{"group delete d g", "deleted group g; its 2 members will carry on without it"},
		{"consumer set d a --override calls=6", `a pro g calls=6,fair=1 the plan "pro" is no longer in the rules, so it does not apply; the group "g" does not exist`},
		{"consumer set d c --group g", "create it first"},
	}...)
	equal(t, "a member's calls", s.count(9, "app=a"), 6)
}

func TestFiltersAndTotals(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, deskPlans), flags...)
		var consumers []string
		for i := range 2100 {
			consumers = append(consumers, fmt.Sprintf(`{"domain": "d", "id": "c%04d", "plan": %q, "group": %q}`,
				i, []string{"", "free", "pro"}[i%3], map[bool]string{true: "g"}[i%1000 == 2]))
		}
		equal(t, "the import", s.api(http.MethodPost, "policy", `{"version": 1, "groups": [{"domain": "d", "id": "g", "plan": "team"},
			{"domain": "d", "id": "h", "plan": "pro"}], "consumers": [`+strings.Join(consumers, ",")+"]}").status, 200)
		s.commands([][2]string{
			{"consumer list d --totals", "2100 consumers: 1400 on free, 700 on pro$"},
			{"consumer list d c20 --plan pro --totals --json", `{"total":34,"by_plan":{"pro":34}}`},
			{"consumer list d --group g --plan free", "OVERRIDES c1002 (default) g - c2002 free g - 2 consumers: 2 on free$"},
			{"consumer list d --plan por", "it has free, pro, team"},
			{"group list d", "g team 3 - h pro 0 - 2 groups"},
		}...)
		_, output := s.cli("consumer", "list", "d", "--plan", "free", "--json")
		equal(t, "the consumers listed", strings.Count(output, `"id"`), 1400)
		contains(t, s.api(http.MethodGet, "domains/d/consumers?group=g&limit=1", "").body, `"next":"c0002","totals":{"total":3`)
		contains(t, s.api(http.MethodGet, "domains/d/consumers?group=g&limit=1&after=c1002", "").body, `{"id":"c2002","plan":"free","group":"g"}]}`)
	})
}

// routes returns each route that the service describes, as a method and a path for the consumer a.
func (s *service) routes(headers ...string) (routes [][2]string) {
	var document struct {
		Paths map[string]map[string]json.RawMessage
	}
	testenv.Must(s.t, json.Unmarshal([]byte(s.api(http.MethodGet, "openapi.json", "", headers...).body), &document))
	for path, operations := range document.Paths {
		for method := range operations {
			routes = append(routes, [2]string{strings.ToUpper(method), strings.NewReplacer("/v1/", "", "{domain}", "d", "{id}", "a").Replace(path)})
		}
	}
	equal(s.t, "there being routes", len(routes) > 20, true)
	return routes
}

func TestEveryRouteRefusesWhatItWouldIgnore(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, deskPlans))
	for _, route := range s.routes() {
		r := s.api(route[0], route[1]+"?since=", "{}")
		contains(t, fmt.Sprint(route, r.status, r.body), "400", `unknown parameter \"since\"`)
	}
	s.put("d/consumers/usage", "{}")
	for request, want := range map[string]string{
		"GET domains/d/groups?group=g":                  "takes after, limit, plan, prefix, totals",
		"GET domains?limit=1&limit=2":                   "more than once",
		"GET domains?limit=1;after=d":                   "malformed",
		"GET overview?reveal=1":                         "must be true or false",
		"GET domains/d/consumers/a/usage?entry=bob":     "key=value",
		"DELETE domains/d/consumers/a/usage?holder=all": "must be consumer, group, rule or own",
		"DELETE domains/d/consumers/./usage":            "no id can be",
		"DELETE domains/d/consumers//usage":             "no id can be",
		"DELETE domains/d/consumers/a/../usage":         "no id can be",
		"PUT domains/d/consumers/%2E":                   "cannot be . or ..",
	} {
		method, path, _ := strings.Cut(request, " ")
		r := s.api(method, path, "{}")
		contains(t, fmt.Sprint(request, r.status, r.body), "400", want)
	}
	// The first release's usage command sends this.
	const call = `{"domain": "d", "descriptors": [{"entries": [{"key": "app", "value": "a"}]}, {"entries": [{"key": "user", "value": "b"}]}]}`
	for query, buckets := range map[string]int{"name=": 2, "name=fair": 1} {
		equal(t, "the buckets with "+query, strings.Count(s.api(http.MethodPost, "usage?"+query, call).body, `"remaining"`), buckets)
	}
	equal(t, "the status of the consumer named usage", s.api(http.MethodGet, "domains/d/consumers/usage", "").status, 200)
}

func TestResetSaysWhatItReset(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, strings.Replace(deskPlans, "default: free}}", "default: free}}, {key: ip, rate_limit: {unit: year, requests_per_unit: 9}}", 1)))
	s.put("d/groups/g", `{"plan": "team"}`)
	s.put("d/consumers/a", `{"plan": "pro", "group": "g"}`)
	s.count(2, "app=a", "ip=1")
	s.commands([][2]string{
		{"usage d app=a", "2 8 73 days passes"},
		{"usage d app=a --json", `"holder_id":"g"`},
		{"reset d app=a ip=1 --holder consumer", "reset calls of the consumer a DESCRIPTOR"},
		{"reset d app=a ip=1 --holder rule", "reset year of the rule for ip=1 DESCRIPTOR"},
		{"usage d app=a", "0 10 - passes app=a pool: 20 per year, for the group 2 18"},
		{"reset d app=a", "reset calls of the consumer a reset pool of the group g, which its members share"},
		{"reset d app=a --holder me", "must be consumer, group or rule"},
	}...)
}

func TestTopListsWhoIsThrottledOnAnyReplica(t *testing.T) {
	t.Parallel()
	rules, redis := rulesFile(t, deskPlans), testenv.StartRedis(t).URL()
	s, other := serve(t, rules, "--redis-url", redis), serve(t, rules, "--redis-url", redis)
	for id, calls := range map[string]int{"idle": 0, "light": 1, "heavy": 9} {
		other.put("d/consumers/"+id, `{"plan": "pro"}`)
		other.count(calls, "app="+id)
	}
	other.count(5, "app=stranger")
	s.count(2, "app=local")
	var output string
	testenv.Eventually(t, "the other replica has reported", func() bool {
		_, output = s.cli("consumer", "top", "d")
		return strings.Contains(output, "stranger")
	})
	contains(t, output+"$", "stranger free calls 100% of 4 1 throttled for 91 days heavy pro calls 90% of 10 0 passes "+
		"local free calls 50% of 4 0 passes light pro calls 10% of 10 0 passes$")
}

func TestAConsumerWithALimitOfZeroIsNeverSaidToPass(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	s.put("d/consumers/a", `{"overrides": {"calls": 0}}`)
	for _, command := range []string{"consumer top d", "reset d app=a"} {
		if _, output := s.cli(strings.Fields(command)...); strings.Contains(output, "passes") || !strings.Contains(output, "calls") {
			t.Errorf("%s printed %s", command, output)
		}
	}
}

func TestAResetAlsoClearsALimitThatIsLiftedForNow(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, plans))
	s.count(2, "app=a")
	s.output("consumer", "set", "d", "a", "--override", "calls=unlimited")
	s.output("reset", "d", "app=a")
	s.output("consumer", "set", "d", "a", "--override", "calls=")
	equal(t, "the calls admitted", s.count(9, "app=a"), 2)
}

func TestTheReadTokenOnlyLooks(t *testing.T) {
	t.Parallel()
	const banningRule = "default: free}}, {key: ip, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {ban: {after: 1, within: 1h, for: 1h}}}}"
	file := func(text string) string { return testenv.WriteFile(t, filepath.Join(t.TempDir(), "token"), text) }
	rules, full, read := rulesFile(t, strings.Replace(deskPlans, "default: free}}", banningRule, 1)), file("full"), file("read")
	s := serve(t, rules, "--admin-token-file", full, "--admin-read-token-file", read)
	asAdmin, asReader := []string{"Authorization", "Bearer full"}, []string{"Authorization", "Bearer read"}
	const record = `{"plan": "free", "special_overrides": [{"limit": "fair", "amount": 1, "for": "user=secret"}]}`
	for _, kind := range []string{"consumers", "groups"} {
		contains(t, s.api(http.MethodPut, "domains/d/"+kind+"/a", record, asAdmin...).body, "user=secret")
	}
	s.count(9, "app=a", "user=secret")
	s.count(9, "app=secret", "unknown=secret")
	s.count(9, "ip=secret")
	var bans struct{ Items []struct{ ID string } }
	testenv.Must(t, json.Unmarshal([]byte(s.api(http.MethodGet, "bans", "", asAdmin...).body), &bans))
	equal(t, "a reader seeing the digest of a banned address", strings.Contains(s.api(http.MethodGet, "bans", "", asReader...).body, bans.Items[0].ID), false)
	before := s.api(http.MethodGet, "policy", "", asAdmin...).body

	const call = `{"domain": "d", "descriptors": [{"entries": [{"key": "app", "value": "a"}]}]}`
	for _, route := range s.routes(asReader...) {
		method, path := route[0], route[1]
		if path == "tail" {
			method = http.MethodHead
		}
		r := s.api(method, path, call, asReader...)
		looks := route[0] == http.MethodGet && path != "policy" && path != "backup" && path != "domains/d/history" || path == "usage" || path == "explain"
		if looks == (r.status == http.StatusForbidden) || strings.Contains(r.body, "secret") {
			t.Errorf("%s answers %d %s", route, r.status, r.body)
		}
	}
	for _, path := range []string{"overview?reveal=true", "tail?reveal=true", "tail?entry=app%3Da", "tail?reveal=false&reveal=true"} {
		equal(t, "the status of "+path, s.api(http.MethodHead, path, "", asReader...).status, 403)
	}
	contains(t, s.api(http.MethodGet, "domains/d/top", "", asReader...).body, `"id":"••••••"`, `"id":"a"`)
	masked := s.api(http.MethodGet, "domains/d/consumers/a", "", asReader...).body
	contains(t, s.api(http.MethodPut, "domains/d/consumers/a", masked, asAdmin...).body, "for a masked value")
	equal(t, "the policy", s.api(http.MethodGet, "policy", "", asAdmin...).body, before)

	statuses := func() string {
		return fmt.Sprint(s.api(http.MethodGet, "domains", "", asReader...).status, s.api(http.MethodGet, "policy", "", asAdmin...).status,
			s.api(http.MethodGet, "domains", "", "Authorization", "Bearer ").status)
	}
	testenv.WriteFile(t, read, "")
	equal(t, "the statuses once it is revoked", statuses(), "401 200 401")
	testenv.WriteFile(t, read, "full")
	equal(t, "those if it is rotated to the admin token", statuses(), "401 403 401")

	for want, flags := range map[string][]string{"needs --admin-token-file": nil, "the same token": {"--admin-token-file", full}} {
		refused := prepare(t, false, rules, append(flags, "--admin-read-token-file", read)...).launch()
		equal(t, "the exit status", refused.Wait(), 1)
		logs(t, refused, want)
	}
}
