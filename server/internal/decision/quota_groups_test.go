package decision

import (
	"fmt"
	"testing"
)

const pooledRules = `descriptors:
- key: backend_name
  quota_mode: true
  metadata: {pool: open}
  rate_limit: {unit: hour, requests_per_unit: 10}
  descriptors:
  - {key: tenant, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 3}}
  - {key: trial, quota_mode: true, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}`

func TestAQuotaGroupIsSpentIfAnyMemberIs(t *testing.T) {
	onBothBackends(t, pooledRules, func(r *rig) {
		r.Answers.RequestMetadata = true
		offered := func(call ...string) string {
			metadata := r.call(call...).GetDynamicMetadata().AsMap()
			return fmt.Sprint(metadata["passedBackends"], " ", metadata["metadata"])
		}
		onlyA := []string{"backend_name=a", "backend_name=a,trial=1", "backend_name=a,tenant=t"}
		r.equal("the headers", r.xRateLimit(onlyA...), "2 1200")
		r.admits(2, 12, onlyA...)
		r.equal("Retry-After", header(r.call(onlyA...).GetResponseHeadersToAdd(), "retry-after"), "1200")
		r.equal("what a spent group offers", offered(onlyA...), "<nil> <nil>")

		// The members of a group need not be side by side.
		both := []string{"backend_name=a", "backend_name=b", "backend_name=a,tenant=t", "backend_name=b,tenant=t"}
		r.equal("the failover", offered(both...), "[map[backend_name:b model_name_override:]] map[pool:open]")
		r.admits(2, 12, both...)
		// The denied calls took nothing from the pool.
		r.admits(7, 12, "backend_name=b")
	})
}
