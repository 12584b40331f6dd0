package decision

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestACallInTwoQueuesKeepsTheSpacingOfBoth(t *testing.T) {
	for _, charge := range []string{"admitted", "always"} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, memory.New(100, time.Now), testenv.NewClock(), `descriptors:
- {key: all, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 5, burst: 50}}
- {key: user, rate_limit: {algorithm: leaky_bucket, unit: second, unit_multiplier: 3, requests_per_unit: 1, burst: 3, charge: `+charge+`}}`)
			r.Clock = Clock{time.Now, time.After}
			var mu sync.Mutex
			var calls sync.WaitGroup
			start, released := time.Now(), map[string][]time.Duration{}
			call := func(descriptors ...string) {
				calls.Go(func() {
					if r.count(1, descriptors...) == 1 {
						mu.Lock()
						defer mu.Unlock()
						for _, descriptor := range descriptors {
							released[descriptor] = append(released[descriptor], time.Since(start))
						}
					}
				})
				synctest.Wait()
			}
			for i := range 30 {
				call("all=1", fmt.Sprint("user=", i%10))
			}
			call("all=1", "user=0")
			time.Sleep(2900 * time.Millisecond)
			for range 5 {
				call("all=1")
			}
			calls.Wait()

			r.equal("the calls passed", len(released["all=1"]), 35)
			for descriptor, times := range released {
				slices.Sort(times)
				least := map[bool]time.Duration{true: 200 * time.Millisecond, false: 3 * time.Second}[descriptor == "all=1"]
				for i := 1; i < len(times); i++ {
					if times[i]-times[i-1] < least-time.Millisecond {
						t.Fatalf("charging %s, %s passed at %v", charge, descriptor, times)
					}
				}
			}
		})
	}
}

// releases starts calls one after another at one instant, and returns when each
// passed, or -1.
func releases(t *testing.T, rules string, calls ...[]string) (after []time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, memory.New(100, time.Now), testenv.NewClock(), rules)
		r.Clock, after = Clock{time.Now, time.After}, slices.Repeat([]time.Duration{-1}, len(calls))
		var held sync.WaitGroup
		defer held.Wait()
		start := time.Now()
		for i, descriptors := range calls {
			held.Go(func() {
				if r.count(1, descriptors...) == 1 {
					after[i] = time.Since(start)
				}
			})
			synctest.Wait()
		}
	})
	return after
}

func TestAQueueThatNeedNotPassLeavesAnotherItsSpacing(t *testing.T) {
	const fast = "algorithm: leaky_bucket, unit: second, requests_per_unit: 5"
	for _, optional := range []string{"rate_limit: {" + fast + ", on_exceeded: {action: flag}}", "quota_mode: true, rate_limit: {" + fast + "}"} {
		after := releases(t, `descriptors:
- {key: user, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 1, burst: 5}}
- {key: all, `+optional+`}`, []string{"all=1"}, []string{"user=1", "all=1"}, []string{"user=1", "all=1"})
		if after[1] < 0 || after[2]-after[1] < time.Second {
			t.Errorf("beside %s, a user's calls passed after %v", optional, after[1:])
		}
	}
}

func TestQueuesOfOneListKeepTheirSpacingIfOneChargesDeniedCalls(t *testing.T) {
	denied, admitted := []string{"user=1", "barred=1"}, []string{"user=1"}
	after := releases(t, `descriptors:
- {key: barred, rate_limit: {unit: second, requests_per_unit: 0}}
- key: user
  rate_limits:
  - {algorithm: leaky_bucket, unit: second, requests_per_unit: 10, charge: always}
  - {algorithm: leaky_bucket, unit: minute, requests_per_unit: 60}`, denied, denied, admitted, admitted)
	if after[2] < 0 || after[3]-after[2] < time.Second {
		t.Errorf("the calls passed after %v", after[2:])
	}
}

func TestASideQueueStaysFullHoweverLongTheQueue(t *testing.T) {
	both := []string{"all=1", "user=1"}
	after := releases(t, `descriptors:
- {key: user, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 1, burst: 2}}
- {key: all, rate_limit: {algorithm: leaky_bucket, unit: second, requests_per_unit: 5, burst: 50}}`,
		append(slices.Repeat([][]string{{"all=1"}}, 40), both, both)...)[40:]
	if after[0] != 8*time.Second || after[1] >= 0 && after[1] < 9*time.Second {
		t.Errorf("a user's calls passed after %v", after)
	}
}

// A deadlineStore fails a call that it is given no time for, as Redis does.
type deadlineStore struct{ backend.Store }

func (s deadlineStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	if time.Until(deadline) < time.Millisecond {
		return context.DeadlineExceeded
	}
	return s.Store.Take(deadline, requests, results)
}

func TestAHeldCallIsNotTriedTooLateForTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, deadlineStore{memory.New(100, time.Now)}, testenv.NewClock(),
			oneLimit("unit: second, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 2s}"))
		r.Clock = Clock{time.Now, time.After}
		// The second call's token comes just as it must be answered.
		ctx, cancel := context.WithTimeout(t.Context(), 1050*time.Millisecond)
		defer cancel()
		for _, want := range []string{"OK: OK 0/1 1s", "OVER_LIMIT: OVER_LIMIT 0/1 1s"} {
			response, err := r.send(ctx, testenv.Call("d", "k=1"))
			testenv.Must(t, err)
			r.equal("the answer", testenv.Summary(response), want)
		}
	})
}

func TestShadowModeReportsOnlyWhatWouldBeDenied(t *testing.T) {
	const queue, delay = "algorithm: leaky_bucket", "burst: 4, on_exceeded: {action: delay, max_delay: 650ms}"
	for _, limit := range []string{queue, delay} {
		for _, everywhere := range []bool{true, false} {
			rules := fmt.Sprintf("descriptors: [{key: k, shadow_mode: %v, rate_limit: {unit: second, requests_per_unit: 10, %s}}]", !everywhere, limit)
			onBothBackends(t, rules, func(r *rig) {
				r.Answers.Shadow = everywhere
				reported := 0
				for range 13 {
					if note(r.call("k=1"), "action") == "shadow" {
						reported++
					}
				}
				r.equal(rules+": the denials and holds", fmt.Sprint(reported, r.holds), "3 []")
			})
		}
	}
}
