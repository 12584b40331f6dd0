package decision

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestPriceIsInverseToTheLimit(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: a, rate_limit: {unit: day, requests_per_unit: 100, capacity: 100}}
- {key: b, rate_limit: {unit: day, requests_per_unit: 20, capacity: 100}}`, func(r *rig) {
		r.admits(1, 1, "a=1", "b=1")
		r.equal("the price at 100/day", r.used("a=1"), int64(1))
		r.equal("the price at 20/day", r.used("b=1"), int64(5))
	})
}

func TestSmallCapacityRoundsDown(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 30, capacity: 100"), func(r *rig) {
		r.admits(1, 1, "k=1")
		r.equal("the price", r.used("k=1"), int64(3))
		r.admits(32, 50, "k=1")
	})
}

func TestRandomRoundingIsUnbiased(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 30, capacity: 100, rounding: random"), func(r *rig) {
		const rounds, calls = 100, 20
		var tokens int64
		for range rounds {
			r.admits(calls, calls, "k=1")
			tokens += r.used("k=1")
			r.clock.Advance(24 * time.Hour)
		}
		// The margin is over seven standard deviations.
		if mean := float64(tokens) / (rounds * calls); math.Abs(mean-10.0/3) > 0.08 {
			r.Errorf("the mean price is %.3f, want 3.33", mean)
		}
	})
}

func TestExactlyTheLimitPasses(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 30"), func(r *rig) {
		r.expect("OK: OK 29/30 2880s", "k=1")
		r.admits(29, 40, "k=1")
		denial := r.expect("OVER_LIMIT: OVER_LIMIT 0/30 2880s", "k=1")
		r.equal("Retry-After", header(denial.GetResponseHeadersToAdd(), "retry-after"), "2880")
		r.clock.Advance(2880*time.Second - time.Millisecond)
		r.expect("OVER_LIMIT: OVER_LIMIT 0/30 1s", "k=1")
		r.clock.Advance(time.Millisecond)
		r.admits(1, 2, "k=1")
	})
}

var everyAlgorithm = []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_window", "sliding_log"}

// forEveryAlgorithm replaces ALGORITHM in the rules, and in those given to reload.
func forEveryAlgorithm(t *testing.T, rules string, scenario func(r *rig, reload func(string))) {
	for _, algorithm := range everyAlgorithm {
		t.Run(algorithm, func(t *testing.T) {
			with := strings.NewReplacer("ALGORITHM", "algorithm: "+algorithm).Replace
			onBothBackends(t, with(rules), func(r *rig) {
				r.frozen = true
				scenario(r, func(rules string) { r.load(with(rules)) })
			})
		})
	}
}

func TestRaisingALimitKeepsUsage(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: hour, requests_per_unit: 10, ALGORITHM"), func(r *rig, reload func(string)) {
		r.admits(10, 50, "k=1")
		reload(oneLimit("unit: hour, requests_per_unit: 20, ALGORITHM"))
		r.admits(10, 50, "k=1")
	})
}

func TestReplicasOnOldAndNewLimitsAdmitOnlyTheHigher(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: hour, requests_per_unit: 10, ALGORITHM"), func(r *rig, reload func(string)) {
		passed := 0
		for i := range 80 {
			reload(oneLimit("unit: hour, requests_per_unit: " + []string{"10", "25"}[i%2] + ", ALGORITHM"))
			passed += r.count(1, "k=1")
		}
		r.equal("the calls passed", passed, 25)
	})
}

func TestLoweredLimitOutlivesTheOldOnesExpiry(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 100"), func(r *rig) {
		r.admits(1, 1, "k=1 x25")
		r.load(oneLimit("unit: day, requests_per_unit: 20"))
		r.admits(0, 1, "k=1")
		r.clock.Advance(12 * time.Hour)
		r.admits(10, 20, "k=1")
	})
}

func TestLoweringALimitKeepsUsageUpToAFullBucket(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 100"), func(r *rig) {
		r.admits(50, 50, "k=1")
		r.load(oneLimit("unit: day, requests_per_unit: 20"))
		r.expect("OVER_LIMIT: OVER_LIMIT 0/20 4320s", "k=1")
		r.clock.Advance(72*time.Minute - time.Microsecond)
		r.admits(0, 1, "k=1")
		r.clock.Advance(time.Microsecond)
		r.admits(1, 2, "k=1")
	})
}

func TestDeniedCallChargesNothing(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: group, rate_limit: {unit: hour, requests_per_unit: 10}}
- {key: route, rate_limit: {unit: hour, requests_per_unit: 3}}`, func(r *rig) {
		r.admits(3, 4, "group=g", "route=r")
		r.expect("OVER_LIMIT: OK 7/10 1080s; OVER_LIMIT 0/3 1200s", "group=g", "route=r")
		r.admits(7, 10, "group=g")
	})
}

func TestAllOrNothingAcrossAlgorithms(t *testing.T) {
	rules := "descriptors:\n- {key: gate, rate_limit: {unit: hour, requests_per_unit: 3, ALGORITHM}}\n"
	var call []string
	for _, algorithm := range everyAlgorithm {
		rules += "- {key: " + algorithm + ", rate_limit: {unit: hour, requests_per_unit: 10, algorithm: " + algorithm + "}}\n"
		call = append(call, algorithm+"=1")
	}
	forEveryAlgorithm(t, rules, func(r *rig, _ func(string)) {
		call := slices.Clone(call)
		if r.Rules().Domain("d").Nodes[0].Limits[0].Algorithm == backend.LeakyBucket {
			call = slices.Delete(call, 1, 2) // two queues need a clock that moves
		}
		r.admits(3, 6, append(call, "gate=1")...)
		for _, descriptor := range call {
			r.admits(7, 10, descriptor)
		}
	})
}

func TestInitialAndIntervalRefill(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 1, burst: 4, initial: 1, refill: interval"), func(r *rig) {
		start := r.clock.Now()
		for _, step := range []struct{ ms, passes int }{{0, 1}, {1, 0}, {4001, 1}, {4002, 1}, {4003, 1}, {4004, 1}, {4005, 0}} {
			r.clock.Set(start.Add(time.Duration(step.ms) * time.Millisecond))
			r.admits(step.passes, 1, "k=1")
		}
	})
}

func TestBucketThatStartsEmptyIsRememberedForAnHour(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 2, initial: 0"), func(r *rig) {
		r.admits(0, 1, "k=1")
		r.clock.Advance(time.Hour)
		r.admits(2, 3, "k=1")
		r.clock.Advance(time.Hour + time.Second)
		r.admits(0, 1, "k=1")
	})
}

func TestGreedyAndIntervalRefill(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: greedy, rate_limit: {unit: second, requests_per_unit: 2}}
- {key: interval, rate_limit: {unit: second, requests_per_unit: 2, refill: interval}}`, func(r *rig) {
		r.admits(2, 3, "greedy=1", "interval=1")
		r.clock.Advance(500 * time.Millisecond)
		r.admits(1, 3, "greedy=1")
		r.admits(0, 3, "interval=1")
		r.clock.Advance(500 * time.Millisecond)
		r.admits(2, 3, "interval=1")

		// The beat is kept through a spell of being full.
		r.clock.Advance(5900 * time.Millisecond)
		r.admits(2, 3, "interval=1")
		r.clock.Advance(100 * time.Millisecond)
		r.admits(2, 3, "interval=1")
	})
}

func TestFrequentCallsLoseAndGainNothing(t *testing.T) {
	for _, capacity := range []string{"1000000000000000", "3"} {
		onBothBackends(t, oneLimit("unit: second, requests_per_unit: 3, capacity: "+capacity), func(r *rig) {
			passed := 0
			for range 101 {
				passed += r.count(1, "k=1")
				r.clock.Advance(100 * time.Millisecond)
			}
			r.equal("the calls passed in 10 s", passed, 33)
		})
	}
}

func TestPostPaidChargesMayOverdraw(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: hour, requests_per_unit: 21, charge: always, ALGORITHM"), func(r *rig, _ func(string)) {
		for range 3 {
			r.admits(1, 1, "k=1 x0")
			r.call("k=1 x10")
		}
		r.admits(0, 1, "k=1 x0")
	})
}

func TestOverdraftIsBounded(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: bucket, rate_limit: {unit: hour, requests_per_unit: 10, charge: always}}
- {key: window, rate_limit: {unit: hour, requests_per_unit: 10, charge: always, algorithm: fixed_window}}`, func(r *rig) {
		r.admits(0, 3, "bucket=1 x18446744073709551615", "window=1 x18446744073709551615")
		r.expect("OVER_LIMIT: OVER_LIMIT 0/10 3960s; OVER_LIMIT 0/10 3600s", "bucket=1 x0", "window=1 x0")
	})
}

func TestProbesAndRefunds(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: hour, requests_per_unit: 5, ALGORITHM"), func(r *rig, _ func(string)) {
		r.admits(9, 9, "k=1 x0")
		r.admits(1, 1, "k=1 -3")
		r.admits(5, 9, "k=1")
		r.admits(0, 1, "k=1 x0")
		r.admits(1, 1, "k=1 -2")
		r.admits(2, 9, "k=1")
		r.admits(1, 1, "k=1 -1000")
		r.admits(5, 9, "k=1")
	})
}

func TestClockSteppingBackNeitherGivesNorTakes(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: minute, requests_per_unit: 5, ALGORITHM"), func(r *rig, _ func(string)) {
		r.admits(5, 9, "k=1")
		r.clock.Advance(-10 * time.Minute)
		r.admits(0, 3, "k=1")
		r.clock.Advance(2 * time.Minute)
		r.admits(5, 9, "k=1")
	})
}

func TestASteadyCallerIsNotDeniedByAClockThatFallsBehind(t *testing.T) {
	forEveryAlgorithm(t, oneLimit("unit: second, requests_per_unit: 10, ALGORITHM"), func(r *rig, _ func(string)) {
		passed := 0
		for i := range 75 {
			if r.clock.Advance(200 * time.Millisecond); i == 12 {
				r.clock.Advance(-8 * time.Second)
			}
			passed += r.count(1, "k=1")
		}
		r.equal("the calls passed", passed, 75)
	})
}

func TestHitsAndCost(t *testing.T) {
	onBothBackends(t, "descriptors: [{key: k, cost: 2.5, rate_limit: {unit: second, requests_per_unit: 100}}]", func(r *rig) {
		request := testenv.Call("d", "k=request", "k=own x2")
		request.HitsAddend = 4
		response, err := r.send(r.Context(), request)
		testenv.Must(r, err)
		r.equal("the answer", testenv.Summary(response), "OK: OK 90/100 1s; OK 95/100 1s")
		r.expect("OVER_LIMIT: OVER_LIMIT 100/100 1s", "k=large x41")
		r.expect("OK: OK 0/100 1s", "k=large x40")
	})
}

func TestOneBucketTwiceInACall(t *testing.T) {
	onBothBackends(t, oneLimit("unit: hour, requests_per_unit: 3"), func(r *rig) {
		r.admits(1, 3, "k=1", "k=1")
		r.admits(1, 3, "k=1")
	})
}

func TestStatusIsTheLimitThatBinds(t *testing.T) {
	onBothBackends(t, `descriptors:
- key: k
  rate_limits:
  - {unit: second, requests_per_unit: 2}
  - {name: slow, unit: minute, unit_multiplier: 15, requests_per_unit: 4}`, func(r *rig) {
		first := r.expect("OK: OK 1/2 1s", "k=1")
		r.equal("the name", first.GetStatuses()[0].GetCurrentLimit().GetName(), "")
		r.admits(1, 3, "k=1")
		r.clock.Advance(time.Second)
		r.admits(2, 2, "k=1")
		denial := r.expect("OVER_LIMIT: OVER_LIMIT 0/4 224s", "k=1")
		limit := denial.GetStatuses()[0].GetCurrentLimit()
		r.equal("the name", limit.GetName(), "slow")
		r.equal("the multiplier", limit.GetUnitMultiplier().GetValue(), uint32(15))
		r.equal("the metadata", note(denial, "action")+" "+note(denial, "rule")+" "+note(denial, "limit"), "deny k slow")
	})
}

func TestSharedBucketsAtTheirOwnCost(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: path, value: read, rate_limit: &budget {name: budget, per: [user], unit: day, requests_per_unit: 10}}
- {key: path, value: write, cost: 4, rate_limit: *budget}`, func(r *rig) {
		r.admits(2, 3, "path=write", "user=a")
		r.admits(2, 3, "path=read", "user=a")
		r.admits(10, 11, "path=read", "user=b")
		r.expect("OK: OK", "path=read")
	})
}

func TestShadowNeverDeniesNorStopsCharging(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: trial, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: real, rate_limit: {unit: hour, requests_per_unit: 4}}`, func(r *rig) {
		r.call("trial=1", "real=1")
		response := r.expect("OK: OK 0/1 3600s; OK 2/4 1800s", "trial=1", "real=1")
		r.equal("the metadata", note(response, "action")+" "+note(response, "rule"), "shadow trial")
		r.equal("the headers", len(response.GetResponseHeadersToAdd()), 0)
	})
}

func TestQuotaDescriptorsAreAlternatives(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: model, value: large, quota_mode: true, metadata: {use: large}, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: model, value: small, quota_mode: true, metadata: {use: small}, rate_limit: {unit: hour, requests_per_unit: 2}}
- {key: user, rate_limit: {unit: hour, requests_per_unit: 10}}`, func(r *rig) {
		call := []string{"model=large", "model=small", "user=a"}
		use := func(response *rlsv3.RateLimitResponse) string {
			return response.GetDynamicMetadata().GetFields()["metadata"].GetStructValue().GetFields()["use"].GetStringValue()
		}
		r.equal("the first choice", use(r.call(call...)), "large")
		r.equal("the second", use(r.expect("OK: OVER_LIMIT 0/1 3600s; OK 0/2 1800s; OK 8/10 720s", call...)), "small")
		denial := r.expect("OVER_LIMIT: OVER_LIMIT 0/1 3600s; OVER_LIMIT 0/2 1800s; OK 8/10 720s", call...)
		r.equal("Retry-After", header(denial.GetResponseHeadersToAdd(), "retry-after"), "1800")
	})
}

func TestOverrides(t *testing.T) {
	onBothBackends(t, "descriptors: [{key: k, cost: 2, rate_limit: {name: own, unit: hour, requests_per_unit: 100}}]", func(r *rig) {
		response := r.expect("OK: OK 4/6 20s", "k=1 @6/MINUTE")
		r.equal("the name", response.GetStatuses()[0].GetCurrentLimit().GetName(), "")
		r.admits(2, 5, "k=1 @6/MINUTE")
		r.admits(3, 5, "unmatched=1 @3/DAY")
		r.admits(0, 1, "k=2 @0/DAY")

		tooLong, zero := testenv.Call("d", "k=1 @1/YEAR"), testenv.Call("d", "k=1 @1/DAY")
		tooLong.Descriptors[0].Limit.UnitMultiplier = wrapperspb.UInt32(math.MaxUint32)
		zero.Descriptors[0].Limit.UnitMultiplier = wrapperspb.UInt32(0)
		for _, request := range []*rlsv3.RateLimitRequest{testenv.Call("d", "k=1 @5"), tooLong, zero} {
			if _, err := r.send(r.Context(), request); !errors.Is(err, descriptors.ErrInvalid) {
				r.Errorf("%v gave %v, want an invalid call", request, err)
			}
		}
	})
}

func TestDifferentDescriptorsNeverShareABucket(t *testing.T) {
	onBothBackends(t, "descriptors: [{key: user, descriptors: [{key: path, rate_limit: {unit: day, requests_per_unit: 1}}]}]", func(r *rig) {
		long := strings.Repeat("x", 100_000)
		for _, descriptor := range []string{
			"user=x_path_y,path=z", "user=x,path=y_path_z", "user=x|path=y,path=z", "user=x,path=y|path=z",
			"user=%7C,path=", "user=|,path=", "user=" + long + "a,path=z", "user=" + long + "b,path=z",
		} {
			r.admits(1, 2, descriptor)
		}
	})
}

func TestUnlimitedZeroAndReplacedLimits(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: free, rate_limit: {unlimited: true, replaces: [{name: base}]}}
- {key: blocked, rate_limit: {unit: minute, requests_per_unit: 0}}
- {key: user, rate_limit: {name: base, unit: hour, requests_per_unit: 1}}`, func(r *rig) {
		response := r.expect("OK: OK; OK", "free=1", "user=a")
		r.equal("the remaining", response.GetStatuses()[0].GetLimitRemaining(), uint32(math.MaxUint32))
		r.expect("OVER_LIMIT: OVER_LIMIT 0/0 60s; OK 1/1 0s", "blocked=1", "user=a")
		r.expect("OK: OK 0/0 0s", "blocked=1 -1")
	})
}

func TestExtremeLimits(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: huge, rate_limit: {unit: second, requests_per_unit: 1000000000000}}
- {key: slow, rate_limit: {unit: year, unit_multiplier: 10, requests_per_unit: 0.000001, burst: 2}}
- {key: fast, rate_limit: {unit: second, requests_per_unit: 1000000000000, burst: 1}}`, func(r *rig) {
		r.expect("OK: OK 4294967295/4294967295 1s", "huge=1")
		r.admits(1, 2, "huge=2 x1000000000000")
		r.admits(2, 3, "slow=1")
		r.admits(1, 3, "fast=1")
		r.clock.Advance(24 * time.Hour)
		r.admits(0, 1, "slow=1")
		r.admits(1, 3, "fast=1")
	})
}

func TestLargestCall(t *testing.T) {
	onBothBackends(t, `descriptors:
- key: k
  rate_limits:
  - {unit: hour, requests_per_unit: 1}
  - {unit: day, requests_per_unit: 5}
  - {unit: week, requests_per_unit: 5}`, func(r *rig) {
		call := make([]string, descriptors.MaxDescriptors)
		for i := range call {
			call[i] = "k=" + strings.Repeat("v", i)
		}
		r.admits(1, 2, call...)
		r.admits(0, 1, call[len(call)-1])
	})
}
