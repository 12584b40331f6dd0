package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func note(response *rlsv3.RateLimitResponse, key string) string {
	return response.GetDynamicMetadata().GetFields()[key].GetStringValue()
}

// settle gives the meter m of an answered call its true total.
func (s *service) settle(answer *rlsv3.RateLimitResponse, total int) {
	s.t.Helper()
	s.call(fmt.Sprintf("tollgate.receipt=%s,meter=m x%d", note(answer, "receipt_d"), total))
}

func learningRules(t *testing.T) string {
	return rulesFile(t, "meters: {m: {learn: {by: [operation]}}}\ndescriptors:\n"+
		yearly("k", 1000, "meter: m")+yearly("g", 1e9, "meter: m", "max_growth: {factor: 3, window: 3s}"))
}

func TestWhatOneReplicaLearnsBindsAllAndOutlastsThem(t *testing.T) {
	t.Parallel()
	replicas := startReplicas(t, 2, learningRules(t), "--redis-url", testenv.StartCluster(t, 3)[0].URL())
	a, b := replicas[0], replicas[1]
	b.settle(a.call("k=1", "operation=heavy"), 400)
	b.settle(a.call("k=1", "operation=heavy"), 400)
	testenv.Eventually(t, "the other replica charges the prediction", func() bool {
		// A settlement of 0 keeps the tries from using up the bucket.
		answer := a.call("k=1", "operation=heavy")
		if passed(answer) {
			a.settle(answer, 0)
		}
		return !passed(answer)
	})

	// Each weight is more than all before it, so it trips as soon as there are two windows.
	weight := 1.0
	testenv.Eventually(t, "growth on one replica trips the other", func() bool {
		answer := a.call("g=1")
		if weight = min(weight*1.02, 1e6); passed(answer) {
			b.settle(answer, int(weight))
		}
		return note(answer, "reason") == "max_growth"
	})

	a.stop()
	b.stop()
	equal(t, "the heavy calls passed after a restart", a.start().count(30, "k=1", "operation=heavy"), 0)
}

func TestLearnedWeightsOutlastARestartInTheDataDirectory(t *testing.T) {
	t.Parallel()
	s := serve(t, learningRules(t), "--data-dir", t.TempDir())
	s.settle(s.call("k=1", "operation=heavy"), 400)
	s.settle(s.call("k=1", "operation=heavy"), 400)
	s.stop()
	equal(t, "the heavy calls passed", s.start().count(30, "k=1", "operation=heavy"), 0)
}

func TestEnvironmentsShareARedisUnderTheirPrefixes(t *testing.T) {
	t.Parallel()
	url, rules := testenv.StartRedis(t).URL(), rulesFile(t, `plans:
  free: [{name: n, unit: year, requests_per_unit: 1}]
  pro: [{name: n, unit: year, requests_per_unit: 3}]
descriptors: [{key: app, plan: {by: app, default: free}}]`)
	production := serve(t, rules, "--redis-url", url)
	production.cli("consumer", "set", "d", "alice", "--plan", "pro")
	canary := serve(t, rules, "--redis-url", url, "--key-prefix", "canary")
	staging := serve(t, rules, "--redis-url", url, "--key-prefix", "staging", "--policy-prefix", "staging")
	for s, want := range map[*service]string{production: "3 1", canary: "3 1", staging: "1 1"} {
		equal(t, "the calls passed and replicas seen", fmt.Sprint(s.count(5, "app=alice"), s.metric("tollgate_replicas")), want)
	}
	equal(t, "the consumer in staging", staging.api(http.MethodGet, "domains/d/consumers/alice", "").status, 404)
}

func TestAPostPaidLimitThatCannotDenyIsReported(t *testing.T) {
	t.Parallel()
	replicas := startReplicas(t, 2, ruleList(t, yearly("late", 1000), yearly("early", 1000)), "--redis-url", testenv.StartRedis(t).URL())
	a, b := replicas[0], replicas[1]
	equal(t, "the calls charged up front that passed", b.count(3, "early=1 x600"), 1)
	testenv.Eventually(t, "the replica that gets only charges notices", func() bool {
		a.call("late=1 x0")
		b.call("late=1 x600")
		return b.metric("tollgate_dropped_charges_total") >= 3
	})
	equal(t, "the warnings", strings.Count(b.Output(), "give it `charge: always`"), 1)
	logs(t, b, "rule=late")
	equal(t, "the probes counted as calls", a.metric("tollgate_decisions_total", `result="allowed"`), 0)
	equal(t, "the probes", a.metric("tollgate_decisions_total", `result="probe_passed"`), a.metric("tollgate_calls_total"))
}
