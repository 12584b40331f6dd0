package test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// oneAnswerRules give each case a plan or a rule of its own, so that one server serves them all.
const oneAnswerRules = `meters:
  tokens: {default: 200, weights: [{match: {size: small}, weight: 50}]}
  usd: {default: skip, weights: [{match: {model: mini}, weight: 0.01}, {match: {model: big}, weight: 1}]}
  spoken: {default: skip}
plans:
  free: [{name: calls, unit: year, requests_per_unit: 100}]
  bulk: [{name: jobs, unit: year, requests_per_unit: 2}]
  llm: [{name: budget, unit: year, requests_per_unit: 1000, meter: tokens}]
  money: [{name: spend, unit: year, requests_per_unit: 2.50, meter: usd}]
  users: [{name: fair, unit: year, requests_per_unit: 1, per: [user]}]
  twice: [{name: hourly, unit: hour, requests_per_unit: 1}, {name: yearly, unit: year, requests_per_unit: 1}]
  team: [{name: pool, unit: year, requests_per_unit: 2, on_exceeded: {ban: {after: 1, for: 1h}}}]
descriptors:
  - {key: app, plan: {by: app, default: free}}
  - {key: batch, value: "yes", descriptors: [{key: app, plan: {by: app, default: bulk}}]}
  - key: search
    value: "yes"
    descriptors: [{key: app, plan: {by: app, default: free}, rate_limit: {name: searches, unit: year, requests_per_unit: 1}}]
  - {key: slow, rate_limit: {unit: minute, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 2m}}}
  - {key: one, rate_limit: {unit: year, requests_per_unit: 3}}
  - {key: tried, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 1}}
  - {key: said, reports: spoken, rate_limit: {unit: year, calendar: UTC, requests_per_unit: 700, meter: spoken}}
  - {key: ip, rate_limit: {unit: year, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 1h}}}}
`

func (s *service) usageOf(method, path string) (usage struct {
	adminapi.Usage
	Plan string
},
) {
	s.t.Helper()
	r := s.api(method, "domains/d/"+path, "")
	equal(s.t, "the status of "+path+", with "+r.body, r.status, http.StatusOK)
	testenv.Must(s.t, json.Unmarshal([]byte(r.body), &usage))
	return usage
}

// shows checks that a consumer's usage and its row in top both have a summary.
func (s *service) shows(id, summary string) {
	s.t.Helper()
	equal(s.t, "the next call of "+id, s.usageOf(http.MethodGet, "consumers/"+id+"/usage").NextCall.Summary, summary)
	var top adminapi.Top
	testenv.Must(s.t, json.Unmarshal([]byte(s.api(http.MethodGet, "domains/d/top", "").body), &top))
	for _, row := range top.Items {
		if row.ID == id {
			equal(s.t, "the row of "+id, row.NextCall.Summary, summary)
			return
		}
	}
	s.t.Errorf("%s is not in top", id)
}

func (s *service) explains(want string, descriptors ...string) {
	s.t.Helper()
	body, err := protojson.Marshal(testenv.Call("d", descriptors...))
	testenv.Must(s.t, err)
	contains(s.t, s.api(http.MethodPost, "explain", string(body)).body, want)
}

func TestStaffAreShownWhatCallersGet(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		s := serve(t, rulesFile(t, oneAnswerRules), flags...)
		for _, plan := range []string{"llm", "money", "users", "twice"} {
			s.put("d/consumers/"+plan, `{"plan": "`+plan+`"}`)
		}

		// 850 of 1,000 tokens are used.
		s.count(4, "app=llm")
		s.count(1, "app=llm", "size=small")
		s.shows("llm", "some calls pass (size=small), and some are throttled for 18 days (with no further entry)")
		s.count(3, "app=llm", "size=small")
		s.shows("llm", "throttled for 73 days")

		// $2 of $2.50 are used.
		s.count(2, "app=money", "model=big")
		s.says("some calls pass (model=mini), and some are throttled for 73 days (model=big)", "usage", "d", "app=money")

		// A limit beside the plan denies, and then one end user's.
		s.count(2, "search=yes,app=seeker")
		s.shows("seeker", "throttled for 365 days")
		equal(t, "the verdict after a reset", s.usageOf(http.MethodDelete, "consumers/seeker/usage?holder=own").NextCall.Verdict, adminapi.Passes)
		equal(t, "the searches after it", s.count(2, "search=yes,app=seeker"), 1)
		s.count(2, "app=users", "user=bob")
		s.shows("users", "some calls pass (user=(any other)), and some are throttled for 365 days (user=bob)")
		s.usageOf(http.MethodDelete, "consumers/users/usage?holder=own")
		equal(t, "the end user's calls after a reset", s.count(2, "app=users", "user=bob"), 1)

		s.count(1, "app=twice")
		s.shows("twice", "throttled for 365 days")
		s.put("d/consumers/twice", `{"plan": "twice", "overrides": {"hourly": 0}}`)
		s.shows("twice", "always denied: the amount is 0")

		// The second rule with a plan has another default.
		s.count(3, "batch=yes,app=night")
		equal(t, "the plan", s.usageOf(http.MethodDelete, "consumers/night/usage").Plan, "bulk")
		equal(t, "the jobs after a reset", s.count(3, "batch=yes,app=night"), 2)

		s.count(1, "slow=a")
		s.explains(`"allowed":true,"next_call":{"verdict":"held","summary":"held for `, "slow=a")
		s.count(2, "one=a")
		s.explains(`"allowed":false,"next_call":{"verdict":"throttled"`, "one=a", "one=a")
		s.explains(`"verdict":"never"`, "one=b x2", "one=b x2")
		equal(t, "the calls that explaining left", s.count(2, "one=a"), 1)
		s.count(1, "tried=a")
		s.explains(`"allowed":true,"next_call":{"verdict":"would_be_throttled"`, "tried=a")

		s.count(3, "said=a x300")
		s.says("spoken per year 900 0", "usage", "d", "said=a")
		s.says("next call: throttled", "usage", "d", "said=a")

		checkBansAreFoundAndLifted(t, s)
	})
}

func checkBansAreFoundAndLifted(t *testing.T, s *service) {
	s.put("d/groups/acme", `{"plan": "team"}`)
	s.put("d/consumers/ann", `{"group": "acme"}`)
	s.put("d/consumers/ben", `{"group": "acme"}`)
	s.count(3, "app=ann")
	s.says("d group=acme pool", "ban", "list", "d", "app=ben")
	s.says("no ban is in force", "ban", "list", "d", "app=llm")
	contains(t, s.usageOf(http.MethodGet, "groups/acme/usage").NextCall.Summary, "banned")

	lifted := s.print("ban", "lift", "d", "app=ben")
	contains(t, lifted, "lifted the ban on group=acme by pool", "still spent for 18")
	_, advice, _ := strings.Cut(lifted, "tollgate ")
	s.says("reset its bucket", strings.Fields(advice)...)
	equal(t, "the group's calls after that", s.count(2, "app=ben"), 2)

	s.count(2, "ip=192.0.2.0/24")
	s.count(2, "ip=198.51.100.10")
	s.says("no ban is in force", "ban", "list", "d", "198.51.100.1")
	s.says("ip=198.51.100.10", "ban", "list", "d", "198.51.100.10")
	s.says("lifted the ban on ip=192.0.2.0/24 by year reset its bucket", "ban", "lift", "d", "192.0.2.7", "--reset")
	equal(t, "the network's calls after that", s.count(1, "ip=192.0.2.0/24"), 1)
}

func TestShadowModeThrottlesNobody(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, oneAnswerRules), "--shadow-mode")
	equal(t, "the calls admitted", s.count(3, "batch=yes,app=a"), 3)
	contains(t, s.print("consumer", "top", "d"), "a bulk jobs 100% of 2 0 would be throttled for 18")
	contains(t, s.api(http.MethodGet, "overview", "").body, `"shadow_mode":true`)
}

func TestAReplicaThatHasNotSeenAConsumerFindsItsRuleByItsBuckets(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, oneAnswerRules)
	redis := testenv.StartRedis(t)
	called := serve(t, rules, "--redis-url", redis.URL())
	asked := serve(t, rules, "--redis-url", redis.URL())
	called.count(2, "batch=yes,app=night")
	usage := asked.usageOf(http.MethodGet, "consumers/night/usage")
	equal(t, "the plan", usage.Plan, "bulk")
	equal(t, "the verdict", usage.NextCall.Verdict, adminapi.Throttled)

	called.count(1, "search=yes,app=seeker")
	equal(t, "the limit", asked.usageOf(http.MethodGet, "consumers/seeker/usage").NextCall.Limit, "searches")
}
