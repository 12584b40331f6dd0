package decision

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestHalfARequestAPeriodIsOneInTwo(t *testing.T) {
	for _, algorithm := range []string{
		"algorithm: token_bucket", "refill: interval", "algorithm: leaky_bucket", "algorithm: fixed_window",
		"algorithm: sliding_window", "algorithm: sliding_log",
	} {
		limit := "name: n, unit: hour, requests_per_unit: 0.5, " + algorithm
		rules := "plans: {p: [{" + limit + "}]}\ndescriptors: [{key: k, rate_limit: {" + limit + "}}, {key: app, plan: {by: app, default: p}}]"
		t.Run(algorithm, func(t *testing.T) {
			onBothBackends(t, rules, func(r *rig) {
				r.Answers.IETF = true
				r.enrol(policy.Consumer, "a", policy.Record{})
				for _, descriptor := range []string{"k=1", "app=a"} {
					r.equal("the policy", header(r.call(descriptor).GetResponseHeadersToAdd(), "ratelimit-policy"), `"n";q=1;w=7200`)
					r.admits(0, 1, descriptor)
					r.clock.Advance(4 * time.Hour)
					r.admits(1, 3, descriptor)
				}
			})
		})
	}
}

func TestAnOverrideLeavesRoomForOneRequest(t *testing.T) {
	r := inMemory(t, `plans:
  smooth: [{name: n, unit: hour, requests_per_unit: 1000, burst: 10}]
  slow: [{name: n, unit: hour, requests_per_unit: 0.5}]
descriptors: [{key: app, plan: {by: app}}]`)
	r.enrol(policy.Consumer, "a", policy.Record{Plan: "smooth"}, "n=50")
	r.admits(1, 3, "app=a")
	r.clock.Advance(time.Hour / 50)
	r.admits(1, 3, "app=a")

	r.enrol(policy.Consumer, "b", policy.Record{Plan: "slow"}, "n=10")
	r.admits(10, 30, "app=b")
	r.enrol(policy.Consumer, "c", policy.Record{Plan: "slow"}, "n=0")
	r.admits(0, 3, "app=c")
}

func TestAFractionThatPaysForCallsStaysAsWritten(t *testing.T) {
	r := inMemory(t, `meters: {usd: {default: 0.1}}
plans: {p: [{name: n, unit: hour, requests_per_unit: 0.5}]}
descriptors:
- {key: whole, rate_limit: {unit: hour, requests_per_unit: 0.5}}
- {key: cheap, cost: 0.1, rate_limit: {unit: hour, requests_per_unit: 0.5}}
- {key: money, rate_limit: {unit: hour, requests_per_unit: 0.5, meter: usd}}
- {key: app, cost: 0.1, plan: {by: app, default: p}}`)
	r.enrol(policy.Consumer, "a", policy.Record{})
	r.admits(1, 20, "whole=1")
	for _, descriptor := range []string{"cheap=1", "money=1", "app=a"} {
		r.admits(5, 20, descriptor)
	}
}
