package test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const usersAndOrgs = `plans:
  person: [{name: own, unit: year, requests_per_unit: 30}]
  company: [{name: all, unit: year, requests_per_unit: 2}]
descriptors:
  - {key: user, value: "user-*", plan: {by: user, default: person}}
  - {key: org, value: "org-*", plan: {by: org, default: company}}
  - {key: route, value: export, descriptors: [{key: user, rate_limit: {name: exports, unit: year, requests_per_unit: 1}}]}
`

func TestAResetLeavesTheOtherConsumersOfACallAlone(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, usersAndOrgs))
	equal(t, "the calls admitted", s.count(3, "user=user-a", "org=org-1"), 2)

	for _, path := range []string{"consumers/user-a/usage?holder=own", "consumers/user-a/usage"} {
		after := s.usageOf(http.MethodDelete, path)
		equal(t, "the verdict", after.NextCall.Verdict, adminapi.Throttled)
		last := after.Buckets[len(after.Buckets)-1]
		equal(t, "whose bucket is in the way", last.For, "org=org-1")
		equal(t, "its being reset", last.WasReset, false)
	}
	equal(t, "the org's calls admitted", s.count(1, "org=org-1"), 0)
}

func TestAnotherReplicaShowsADenialByAnotherRule(t *testing.T) {
	t.Parallel()
	rules, redis := rulesFile(t, usersAndOrgs), testenv.StartRedis(t)
	one, other := serve(t, rules, "--redis-url", redis.URL()), serve(t, rules, "--redis-url", redis.URL())
	equal(t, "the calls admitted", one.count(3, "user=user-a", "route=export,user=user-a"), 1)

	testenv.Eventually(t, "the other replica knows", func() bool {
		return other.usageOf(http.MethodGet, "consumers/user-a/usage").NextCall.Limit == "exports"
	})
	equal(t, "the verdict after a reset", other.usageOf(http.MethodDelete, "consumers/user-a/usage?holder=own").NextCall.Verdict, adminapi.Passes)
	equal(t, "the calls admitted after it", other.count(2, "user=user-a", "route=export,user=user-a"), 1)

	contains(t, strings.Join(other.usageOf(http.MethodGet, "consumers/user-z/usage").Notes, "; "), "has not seen")
}
