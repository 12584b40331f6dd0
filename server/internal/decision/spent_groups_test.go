package decision

import (
	"fmt"
	"testing"
)

func TestASpentGroupIsChargedNothing(t *testing.T) {
	for _, algorithm := range []string{"token_bucket", "sliding_log"} {
		rules := `descriptors:
- key: backend_name
  quota_mode: true
  rate_limit: {unit: hour, requests_per_unit: 10, algorithm: ` + algorithm + `}
  descriptors:
  - {key: tenant, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 3}}
  - {key: free, quota_mode: true, rate_limit: {unlimited: true}}`
		onBothBackends(t, rules, func(r *rig) {
			r.admits(3, 3, "backend_name=a", "backend_name=a,tenant=t")
			r.admits(7, 7, "backend_name=a", "backend_name=a,tenant=t", "backend_name=b")
			r.admits(7, 7, "backend_name=a", "backend_name=a,tenant=t", "backend_name=c,free=1")
			r.admits(7, 12, "backend_name=a")
			r.admits(3, 12, "backend_name=b")
		})
	}
}

func TestPassedBackendsAgreeWithTheAnswer(t *testing.T) {
	r := inMemory(t, `descriptors:
- key: backend_name
  descriptors:
  - {key: spent, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 0, hidden: true}}
  - {key: pool, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 10}}
  - {key: small, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 3}}
  - {key: free, quota_mode: true, rate_limit: {unlimited: true}}
  - {key: bare, quota_mode: true}
  - {key: trial, quota_mode: true, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
  - {key: slow, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 0, on_exceeded: {action: degrade, class: slow}}}
- {key: exempt, quota_mode: true, rate_limit: {unlimited: true}}`)
	r.Answers.RequestMetadata = true
	answer := func(call ...string) string {
		response := r.call(call...)
		return fmt.Sprint(response.GetOverallCode(), " ", response.GetDynamicMetadata().AsMap()["passedBackends"], " ", len(response.GetRequestHeadersToAdd()))
	}
	const spent = "backend_name=a,spent=1"
	const byB = "OK [map[backend_name:b model_name_override:]] 0"
	for _, other := range []string{"backend_name=b,unmatched=1", "backend_name=b,bare=1", "backend_name=b,trial=1", "exempt=1"} {
		r.equal("the answer beside "+other, answer(spent, other), "OVER_LIMIT <nil> 0")
	}
	r.equal("an unlimited backend", answer(spent, "backend_name=b,free=1"), byB)
	r.equal("a trial alone", answer("backend_name=b,trial=1"), byB)
	r.equal("a spent group that would degrade", answer(spent, "backend_name=a,slow=1", "backend_name=b,pool=1"), byB)
	r.equal("the headers", r.xRateLimit(spent, "backend_name=a,pool=1", "backend_name=b,small=1"), "2 1200")
}
