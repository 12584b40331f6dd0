package decision

import (
	"fmt"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A switchedStore fails while it is away.
type switchedStore struct {
	backend.Store
	away bool
}

func (s *switchedStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if s.away {
		return downStore{}.Take(deadline, requests, results)
	}
	return s.Store.Take(deadline, requests, results)
}

// replicasOf returns replicas that share a store and a clock.
func replicasOf(t *testing.T, count int, rules string) (replicas []*rig, shared *switchedStore) {
	clock := testenv.NewClock()
	shared = &switchedStore{Store: memory.New(1000, clock.Now)}
	for range count {
		fallback := &backend.Fallback{
			Shared:   shared,
			Local:    memory.New(1000, clock.Now),
			Replicas: func() int { return count },
			Failed:   func(error) {},
		}
		replicas = append(replicas, newRig(t, fallback, clock, rules))
	}
	return replicas, shared
}

// spread sends calls to each replica in turn, and returns how many passed.
func spread(replicas []*rig, calls int, descriptor string) (passed int) {
	for i := range calls {
		passed += replicas[i%len(replicas)].count(1, descriptor)
	}
	return passed
}

// waitOf returns the seconds in a denial's Retry-After, which its status must agree with.
func (r *rig) waitOf(descriptors ...string) (seconds int64) {
	r.Helper()
	r.Answers.RetryAfter = true
	response := r.call(descriptors...)
	r.equal("the answer", response.GetOverallCode(), rlsv3.RateLimitResponse_OVER_LIMIT)
	_, err := fmt.Sscan(header(response.GetResponseHeadersToAdd(), "retry-after"), &seconds)
	testenv.Must(r, err)
	if len(descriptors) == 1 {
		r.equal("the reset", response.GetStatuses()[0].GetDurationUntilReset().GetSeconds(), seconds)
	}
	return seconds
}

var monthlyLimits = []string{
	"algorithm: token_bucket", "algorithm: token_bucket, refill: interval", "calendar: UTC",
	"algorithm: fixed_window", "algorithm: sliding_window", "algorithm: sliding_log",
}

func TestSharesStartFromWhatWasLeft(t *testing.T) {
	for _, kind := range monthlyLimits {
		for count := 1; count <= 3; count++ {
			t.Run(fmt.Sprint(kind, " on ", count), func(t *testing.T) {
				replicas, shared := replicasOf(t, count, oneLimit("unit: month, requests_per_unit: 100, "+kind))
				r := replicas[0]
				spread(replicas, 100, "k=spent")
				spread(replicas, 80, "k=most")
				for outage, left := range []int{20, 0, 0} {
					shared.away = true
					r.equal(fmt.Sprint("the calls past 100 in outage ", outage), spread(replicas, 150, "k=spent"), 0)
					r.equal(fmt.Sprint("the calls past 80 in outage ", outage), spread(replicas, 150, "k=most"), left)
					shared.away = false
					r.clock.Advance(time.Second)
					spread(replicas, count, "k=most x0")
				}
			})
		}
	}
}

func TestARememberedLevelFollowsRefundsUpgradesAndTime(t *testing.T) {
	daily := func(amount string) string { return oneLimit("unit: day, calendar: UTC, requests_per_unit: " + amount) }
	replicas, shared := replicasOf(t, 1, daily("10"))
	r := replicas[0]
	for _, caller := range []string{"k=refunded", "k=upgraded", "k=tomorrow"} {
		r.admits(10, 10, caller)
		shared.away = true
		r.admits(0, 1, caller)
		shared.away = false
	}
	r.call("k=refunded -10")
	shared.away = true
	r.admits(10, 20, "k=refunded")
	r.load(daily("25"))
	r.admits(15, 30, "k=upgraded")
	r.clock.Advance(24 * time.Hour)
	r.admits(25, 30, "k=tomorrow")
}

func TestASpentBucketRefillsAtItsRateInAnOutage(t *testing.T) {
	replicas, shared := replicasOf(t, 2, oneLimit("unit: hour, requests_per_unit: 60, algorithm: token_bucket"))
	spread(replicas, 62, "k=a")
	shared.away = true
	passed := 0
	for range 41 {
		replicas[0].clock.Advance(time.Minute)
		passed += spread(replicas, 4, "k=a")
	}
	replicas[0].equal("the calls in 41 minutes", passed, 40)
}

func TestOnlyALimitThatIsReallySpentHasALongWait(t *testing.T) {
	for _, kind := range monthlyLimits {
		t.Run(kind, func(t *testing.T) {
			replicas, shared := replicasOf(t, 2, oneLimit("unit: month, requests_per_unit: 100, "+kind))
			r := replicas[0]
			r.admits(100, 100, "k=spent")
			trueWait := r.waitOf("k=spent")
			r.admits(80, 80, "k=most")
			shared.away = true

			r.admits(49, 49, "k=new")
			last := r.call("k=new").GetStatuses()[0]
			r.equal("the reset with the last of a share", last.GetDurationUntilReset().GetSeconds(), int64(5))
			r.equal("the wait for a share", r.waitOf("k=new"), int64(5))
			r.admits(10, 20, "k=most")
			r.equal("the wait for a share of the rest", r.waitOf("k=most"), int64(5))

			for _, wait := range []int64{r.waitOf("k=spent"), r.waitOf("k=new", "k=spent")} {
				if wait < trueWait || wait > trueWait+1 {
					t.Errorf("a spent limit has a wait of %d s, want %d", wait, trueWait)
				}
			}
		})
	}
}

func TestWhatNeedsNoStoreIsDeniedUnderEveryFallback(t *testing.T) {
	const rules = `meters: {m: {default: 9}}
plans: {p: [{name: daily, unit: day, requests_per_unit: 5, on_store_error: %[1]s}]}
descriptors:
- {key: zero, rate_limit: {unit: day, requests_per_unit: 0, calendar: UTC, on_store_error: %[1]s}}
- {key: heavy, rate_limit: {unit: day, requests_per_unit: 100, meter: m, max_weight: 8, on_store_error: %[1]s}}
- {key: small, rate_limit: {unit: day, requests_per_unit: 5, on_store_error: %[1]s}}
- {key: app, plan: {by: app, default: p}}`
	for _, fallback := range []string{"local", "allow", "deny", "error"} {
		t.Run(fallback, func(t *testing.T) {
			replicas, shared := replicasOf(t, 2, fmt.Sprintf(rules, fallback))
			r := replicas[0]
			r.Answers.DecisionMetadata = true
			r.enrol(policy.Consumer, "suspended", policy.Record{}, "daily=0")
			for _, descriptor := range []string{"zero=a", "heavy=a", "small=a x6", "app=suspended"} {
				shared.away = false
				wait := r.waitOf(descriptor)
				reason := note(r.call(descriptor), "reason")
				shared.away = true
				r.equal("the wait of "+descriptor, r.waitOf(descriptor), wait)
				r.equal("the reason of "+descriptor, note(r.call(descriptor), "reason"), reason)
				r.admits(0, 1, "small=b", descriptor)
			}
		})
	}
}
