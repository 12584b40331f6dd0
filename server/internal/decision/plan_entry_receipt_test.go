package decision

import (
	"testing"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestAShortReceiptIsSettledUnderThePlanThatItsCallNamed(t *testing.T) {
	r := inMemory(t, `meters: {m: {default: 10}}
plans: {free: [], pro: [{name: spend, unit: year, requests_per_unit: 100, meter: m}]}
descriptors: [{key: user, plan: {by: user, from: tier, default: free}}]`)
	r.enrol(policy.Consumer, "a", policy.Record{})
	receipt := shortReceipt(r.call("user=a", "tier=pro"), "m")
	r.call("user=a x0", "tollgate.settle="+receipt+" x70")
	r.admits(3, 9, "user=a", "tier=pro")
}
