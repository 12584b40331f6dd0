package decision

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestHeadersSayWhatPasses(t *testing.T) {
	const meter = "meters: {usd: {default: 0.005}}\n"
	two := func(first string) string {
		return "descriptors: [{key: k, rate_limits: [{" + first + "}, {unit: day, requests_per_unit: 1000}]}]"
	}
	for name, c := range map[string]struct{ rules, policy, state, limit, status string }{
		"cents": {meter + oneLimit("unit: day, requests_per_unit: 0.50, meter: usd"),
			`"day";q=100;w=86400`, `"day";r=99;t=864`, "100, 100;w=86400", "99/100"},
		"half a call": {oneLimit("unit: second, requests_per_unit: 0.5, burst: 1"),
			`"second";q=1;w=2`, `"second";r=0;t=2`, "1, 1;w=2", "0/1"},
		"burst": {oneLimit("unit: second, requests_per_unit: 5, burst: 10"),
			`"second";q=5;w=1`, `"second";r=5;t=1`, "5, 5;w=1", "5/5"},
		"two limits": {two("unit: second, requests_per_unit: 10"),
			`"second";q=10;w=1, "day";q=1000;w=86400`, `"second";r=9;t=1, "day";r=999;t=87`, "10, 10;w=1, 1000;w=86400", "9/10"},
		"flag": {two("unit: hour, requests_per_unit: 0, on_exceeded: {action: flag}"),
			`"day";q=1000;w=86400`, `"day";r=999;t=87`, "1000, 1000;w=86400", "999/1000"},
		"hidden": {two("unit: hour, requests_per_unit: 1, hidden: true"),
			`"day";q=1000;w=86400`, `"day";r=999;t=87`, "1000, 1000;w=86400", "999/1000"},
	} {
		t.Run(name, func(t *testing.T) {
			r := inMemory(t, c.rules)
			r.Answers.IETF, r.Answers.XRateLimit = true, true
			response := r.call("k=1")
			headers, status := response.GetResponseHeadersToAdd(), response.GetStatuses()[0]
			r.equal("the policy", header(headers, "ratelimit-policy"), c.policy)
			r.equal("the state", header(headers, "ratelimit"), c.state)
			r.equal("the limit", header(headers, "x-ratelimit-limit"), c.limit)
			r.equal("the status", fmt.Sprint(status.GetLimitRemaining(), "/", status.GetCurrentLimit().GetRequestsPerUnit()), c.status)
		})
	}
}

func TestLastCallThatFitsAgreesWithTheNextDenial(t *testing.T) {
	for _, algorithm := range []string{"algorithm: token_bucket", "refill: interval", "algorithm: fixed_window", "algorithm: sliding_window"} {
		r := inMemory(t, oneLimit("unit: hour, requests_per_unit: 2, "+algorithm))
		r.Answers.IETF = true
		r.call("k=1")
		last := header(r.call("k=1").GetResponseHeadersToAdd(), "ratelimit")
		r.equal(algorithm, last, `"hour";r=0;t=`+header(r.call("k=1").GetResponseHeadersToAdd(), "retry-after"))
	}
}

func (r *rig) xRateLimit(descriptors ...string) string {
	r.Answers.XRateLimit = true
	headers := r.call(descriptors...).GetResponseHeadersToAdd()
	return header(headers, "x-ratelimit-remaining") + " " + header(headers, "x-ratelimit-reset")
}

func TestOfLimitsThatRunOutTogetherTheLongestWaitIsShown(t *testing.T) {
	const second, day = "{unit: second, requests_per_unit: 1}", "{unit: day, requests_per_unit: 1.5}"
	r := inMemory(t, "descriptors: [{key: k, rate_limits: ["+second+", "+day+"]}, {key: a, rate_limit: "+second+"}, {key: b, rate_limit: "+day+"}]")
	r.equal("the status's reset", r.call("k=1").GetStatuses()[0].GetDurationUntilReset().GetSeconds(), int64(28800))
	r.equal("the headers of two descriptors", r.xRateLimit("a=1", "b=1"), "0 28800")
}

func TestHeadersShowTheAlternativeWithTheMostRoom(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: a, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}
- {key: b, quota_mode: true, rate_limit: {unit: minute, requests_per_unit: 10}}
- {key: c, rate_limit: {unit: minute, requests_per_unit: 3}}`)
	r.equal("the headers", r.xRateLimit("a=1", "b=1"), "9 6")
	r.equal("beside a tighter limit", r.xRateLimit("a=1", "b=1", "c=1"), "2 20")
}

func TestDescriptorsThatShareABucketAreShownAsOne(t *testing.T) {
	r := inMemory(t, "descriptors: [{key: op, rate_limit: {name: b, per: [user], unit: minute, requests_per_unit: 5}}]")
	r.Answers.IETF = true
	for _, want := range []string{`"b";r=1;t=12`, `"b";r=0;t=12`, `"b";r=0;t=12`} {
		r.equal("the state", header(r.call("op=a", "op=b", "user=x").GetResponseHeadersToAdd(), "ratelimit"), want)
	}
}

func TestHiddenLimitDeniesWithOnlyRetryAfter(t *testing.T) {
	r := inMemory(t, oneLimit("unit: hour, requests_per_unit: 1, hidden: true"))
	r.Answers.IETF, r.Answers.XRateLimit, r.Answers.PerUnit, r.Answers.Response.On = true, true, true, true
	r.equal("the headers of a pass", len(r.call("k=1").GetResponseHeadersToAdd()), 0)
	denial := r.call("k=1")
	r.equal("the headers of a denial", len(denial.GetResponseHeadersToAdd()), 1)
	r.equal("Retry-After", header(denial.GetResponseHeadersToAdd(), "retry-after"), "3600")
	r.equal("the code", denial.GetStatuses()[0].GetCode(), rlsv3.RateLimitResponse_OVER_LIMIT)
	r.equal("a limit being in the status", denial.GetStatuses()[0].GetCurrentLimit() != nil, false)
}

func TestPerUnitHeaders(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: a, rate_limits: [{unit: second, requests_per_unit: 10}, {unit: hour, unit_multiplier: 5, requests_per_unit: 70}]}
- {key: b, rate_limit: {unit: second, requests_per_unit: 3}}`)
	r.Answers.PerUnit = true
	got := ""
	for _, h := range r.call("a=1", "b=1").GetResponseHeadersToAdd() {
		got += h.GetKey() + "=" + h.GetValue() + " "
	}
	r.equal("the headers", got, "RateLimit-Limit-Seconds=3 RateLimit-Remaining-Seconds=2 RateLimit-Limit-5Hours=70 RateLimit-Remaining-5Hours=69 ")
}

var numberParameter = regexp.MustCompile(`;([qrt])=(\d+)`)

// advice reads the IETF headers as a client would: how many calls it may make, and
// how long to wait if that is none.
func (r *rig) advice(response *rlsv3.RateLimitResponse) (calls, wait int) {
	headers, values := response.GetResponseHeadersToAdd(), map[string][]int{}
	for _, match := range numberParameter.FindAllStringSubmatch(header(headers, "ratelimit-policy")+header(headers, "ratelimit"), -1) {
		n, _ := strconv.Atoi(match[2])
		values[match[1]] = append(values[match[1]], n)
	}
	calls = values["r"][0]
	for i, remaining := range values["r"] {
		r.equal("r being within q", remaining <= values["q"][i], true)
		if calls = min(calls, remaining); remaining == 0 {
			wait = max(wait, values["t"][i])
		}
	}
	status := response.GetStatuses()[0]
	r.equal("the status being within its limit", status.GetLimitRemaining() <= status.GetCurrentLimit().GetRequestsPerUnit(), true)
	return calls, wait
}

func TestClientThatActsOnTheHeadersGetsIn(t *testing.T) {
	consumers := policy.New(new(policy.Volatile), policy.Options{Now: time.Now, Failed: func() {}, Overflowed: func() {}})
	go consumers.Run(t.Context())
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
		limit := func(unit string) string {
			return fmt.Sprintf("{name: %s, unit: %[1]s, requests_per_unit: %s%s%s}", unit, pick(
				"7", "6.5", "0.5, burst: 6", "5, burst: 12", "4, burst: 9, refill: interval", "8, algorithm: fixed_window",
				"6.5, algorithm: fixed_window", "9, algorithm: sliding_window", "7, algorithm: sliding_log",
			), pick("", ", meter: m"), pick("", "", ", charge: always"))
		}
		limits := limit("minute") + pick("", ", "+limit("hour"))
		rules := fmt.Sprintf("meters: {m: {default: %s}}\n", pick("0.3", "0.25", "1", "1.5")) + pick(
			"descriptors: [{key: k, cost: "+pick("1", "2", "0.5")+", rate_limits: ["+limits+"]}]",
			"plans: {p: ["+limits+"]}\ndescriptors: [{key: k, plan: {by: k, default: p}}]")
		r, call := inMemory(t, rules), pick("k=1", "k=1 x2")
		r.Answers.IETF, r.Policy = true, consumers
		r.PolicyTimeout = time.Minute
		for range 12 {
			r.clock.Advance(time.Duration(random.Int64N(40_000)) * time.Millisecond)
			response := r.call(call)
			for calls, _ := r.advice(response); calls > 0; calls, _ = r.advice(response) {
				r.admits(calls-1, calls-1, call)
				response = r.call(call)
				r.equal("the last call promised", response.GetOverallCode(), rlsv3.RateLimitResponse_OK)
			}
			_, wait := r.advice(response)
			if random.IntN(2) == 0 {
				wait, _ = strconv.Atoi(header(r.call(call).GetResponseHeadersToAdd(), "retry-after"))
			}
			r.clock.Advance(time.Duration(wait) * time.Second)
			r.admits(1, 1, call)
			if t.Failed() {
				t.Fatalf("seed %d, after waiting %d s:\n%s", seed, wait, rules)
			}
		}
	}
}
