//go:build !race

// The race detector makes pools drop things, which would count as allocations.

package decision

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"bytes"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const variedRules = `meters: {m: {weights: [{match: {path: "/a/*/c"}, weight: 2.5}]}}
plans: {p: [{name: a, unit: day, requests_per_unit: 1e9}, {name: b, unit: hour, requests_per_unit: 1e9, per: [path]}]}
descriptors:
- {key: app, plan: {by: app, default: p}}
- {key: ip, value_cidr: [10.0.0.0/8], rate_limit: {unit: day, requests_per_unit: 1e9, algorithm: sliding_window}}
- {key: path, value: "/a/*/*", cost: 3, rate_limit: {unit: day, requests_per_unit: 1e9, meter: m}}
- {key: user, rate_limits: [{unit: second, requests_per_unit: 5e8, burst: 1e9}, {unit: month, requests_per_unit: 1e9, calendar: Asia/Tokyo}]}`

func TestMatchingPricingAndTheMemoryStoreDoNotAllocate(t *testing.T) {
	r, d := inMemory(t, variedRules), new(Decision)
	d.Message, _ = proto.Marshal(testenv.Call("d", "app=1", "ip=10.1.2.3", "path=/a/b/c", "user="+strings.Repeat("long", 50), "other=1"))
	testenv.Must(t, r.Match(d))
	results := make([]backend.Result, 6)
	r.equal("the allocations", testing.AllocsPerRun(100, func() {
		testenv.Must(t, d.Match(r.Rules(), &d.Call))
		d.Price(nil)
		testenv.Must(t, r.Store.Take(time.Time{}, d.Requests, results[:len(d.Requests)]))
	}), 0.0)
	r.equal("the limits applied", len(d.Requests), 6)
}

func TestAWholeDecisionAllocatesOnlyTheCallsText(t *testing.T) {
	r, d := inMemory(t, variedRules), new(Decision)
	d.Message, _ = proto.Marshal(testenv.Call("d", "ip=10.1.2.3", "user=1"))
	var encoded []byte
	r.equal("the allocations", testing.AllocsPerRun(100, func() {
		testenv.Must(t, r.Decide(t.Context(), d))
		encoded, _ = d.Response.Append(encoded[:0])
	}), 1.0)
}

func TestAMeteredCallAllocatesNoMoreThanAPlainOne(t *testing.T) {
	for name, rules := range map[string]string{
		"a plan with history": `meters: {tokens: {default: 2.5, settle: {header: x-tokens}}}
plans: {p: [{name: rate, unit: second, requests_per_unit: 1e6}, {name: tokens, unit: month, calendar: UTC, requests_per_unit: 1e9, meter: tokens}]}
descriptors: [{key: app, plan: {by: app, default: p, history: true}}]`,
		"prices": `meters: {in: {default: 3}, out: {default: 5}, usd: {prices: [{of: {in: 1, out: 2}}]}}
descriptors: [{key: app, rate_limit: {unit: day, requests_per_unit: 1e9, meter: usd}}]`,
	} {
		r, d := inMemory(t, rules), new(Decision)
		r.Policy = policy.New(new(policy.Volatile), policy.Options{Now: r.clock.Now, InUse: func() bool { return true }})
		go r.Policy.Run(t.Context())
		testenv.Eventually(t, "the records are loaded", r.Policy.HoldsAll)

		d.Message, _ = proto.Marshal(testenv.Call("d", "app=1"))
		var encoded []byte
		r.equal("the allocations with "+name, testing.AllocsPerRun(100, func() {
			if !r.Begin(d) {
				t.Fatal("an id with no record moved its call to a worker")
			}
			encoded, _ = d.Response.Append(encoded[:0])
		}), 1.0)
		r.equal("the answer having a receipt", bytes.Contains(encoded, []byte("receipt_d")), true)
	}
}
