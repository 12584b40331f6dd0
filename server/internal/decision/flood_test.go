package decision

import (
	"strconv"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodOfIDsTakesNoRegisteredConsumersUsage(t *testing.T) {
	for _, isOutage := range []bool{false, true} {
		r := inMemory(t, planRules)
		r.Store = memory.New(400, r.clock.Now)
		if isOutage {
			r.Store = &backend.Fallback{Shared: downStore{}, Local: r.Store, Replicas: func() int { return 1 }, Failed: func(error) {}}
		}
		for i := range 20 {
			r.enrol(policy.Consumer, "known"+strconv.Itoa(i), policy.Record{})
			r.admits(1, 1, "app=known"+strconv.Itoa(i))
		}
		for i := range 1200 {
			r.count(4, "app="+strconv.Itoa(i))
		}
		for i := range 20 {
			r.admits(2, 4, "app=known"+strconv.Itoa(i))
		}
	}
}

func TestOnlyBucketsThatCallersCannotMultiplyAreRegistered(t *testing.T) {
	const limit = "rate_limit: {unit: day, requests_per_unit: 9}"
	r := inMemory(t, `plans:
  free: [{name: all, unit: day, requests_per_unit: 9}, {name: users, unit: day, requests_per_unit: 9, per: [user]}]
  team: [{name: each, unit: day, requests_per_unit: 9, per: [app]}]
descriptors:
- {key: app, plan: {by: app, default: free}, `+limit+`, descriptors: [{key: user, plan: {by: app, default: free}, `+limit+`}]}
- {key: tenant, value: acme, `+limit+`, descriptors: [{key: ip, `+limit+`}]}
- {key: tenant, value: "b*", `+limit+`}
- {key: tenant, value: "c*", share_threshold: true, `+limit+`}
- {key: ip, descriptors: [{key: path, value: login, `+limit+`}]}`)
	r.enrol(policy.Group, "g", policy.Record{Plan: "team"})
	r.enrol(policy.Consumer, "known", policy.Record{Group: "g"})
	// The rule's own limit comes first, then the consumer's, and then the group's.
	for descriptor, want := range map[string]string{
		"app=known":        "yyy",
		"app=known,user=1": "nyny",
		"app=other":        "nn",
		"tenant=acme":      "y",
		"tenant=acme,ip=1": "n",
		"tenant=b1":        "n",
		"tenant=c1":        "y",
		"ip=1,path=login":  "n",
	} {
		d := new(Decision)
		d.Message, _ = proto.Marshal(testenv.Call("d", descriptor))
		testenv.Must(t, r.Decide(t.Context(), d))
		got := ""
		for _, request := range d.Requests {
			got += map[bool]string{true: "y", false: "n"}[request.Registered]
		}
		r.equal(descriptor, got, want)
	}
}
