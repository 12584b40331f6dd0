package decision

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const leaky = "unit: second, requests_per_unit: 10, burst: 4, algorithm: leaky_bucket"

func TestLeakyBucketHoldsEachCallForItsTurn(t *testing.T) {
	onBothBackends(t, oneLimit(leaky), func(r *rig) {
		r.frozen = true
		r.admits(4, 6, "k=1")
		r.equal("the holds", fmt.Sprint(r.holds), "[100ms 200ms 300ms]")
		r.clock.Advance(150 * time.Millisecond)
		r.admits(1, 2, "k=1")
		r.equal("the next hold", r.holds[3], 250*time.Millisecond)
	})
}

func TestLeakyBucketDeniesATurnPastTheDeadline(t *testing.T) {
	onBothBackends(t, oneLimit("unit: hour, requests_per_unit: 1, burst: 9, algorithm: leaky_bucket"), func(r *rig) {
		r.frozen = true
		ctx, cancel := context.WithTimeout(r.Context(), 30*time.Minute)
		defer cancel()
		for _, want := range []string{"OK", "OVER_LIMIT", "OVER_LIMIT"} {
			response, err := r.send(ctx, testenv.Call("d", "k=1"))
			testenv.Must(r, err)
			r.equal("the code", response.GetOverallCode().String(), want)
		}
		r.admits(1, 1, "k=1")
		r.equal("the holds", fmt.Sprint(r.holds), "[1h0m0s]")
	})
}

func TestHeldAnswersAreBoundedAndReleasedAtShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, memory.New(100, time.Now), testenv.NewClock(), `descriptors:
- {key: queue, rate_limit: {unit: minute, requests_per_unit: 1, burst: 50, algorithm: leaky_bucket}}
- {key: wait, rate_limit: {unit: minute, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5m}}}`)
		r.Clock, r.MaxHeld = Clock{time.Now, time.After}, 2
		r.admits(1, 1, "queue=1", "wait=1")
		start := time.Now()
		go r.admits(1, 1, "queue=1")
		go r.admits(0, 1, "wait=1")
		synctest.Wait()

		r.admits(0, 1, "queue=1")
		r.admits(1, 1, "queue=2")
		r.equal("the overflows", r.overflows.Load(), int64(2))
		r.ReleaseHeld()
		synctest.Wait()
		r.equal("the calls still held", r.Holding(), int64(0))
		r.equal("the time passed", time.Since(start), time.Duration(0))
	})
}

func TestDelayHoldsThenDenies(t *testing.T) {
	onBothBackends(t, `descriptors:
- {key: k, rate_limit: {unit: second, requests_per_unit: 2, on_exceeded: {action: delay, max_delay: 600ms}}}
- {key: audit, rate_limit: {unit: year, requests_per_unit: 10, charge: always}}
- {key: strict, rate_limit: {unit: second, requests_per_unit: 0}}`, func(r *rig) {
		r.admits(2, 2, "k=1")
		r.admits(1, 1, "k=1", "audit=1")
		r.equal("the holds", fmt.Sprint(r.holds), "[500ms]")
		r.equal("what the other limit has left", r.call("audit=1 x0").GetStatuses()[0].GetLimitRemaining(), uint32(9))

		denial := r.expect("OVER_LIMIT: OVER_LIMIT 0/2 1s", "k=1 x2")
		r.equal("the action", note(denial, "action"), "deny")
		r.admits(0, 1, "k=1", "strict=1")
		r.equal("the number of holds", len(r.holds), 1)
	})
}

func TestStrictestActionWins(t *testing.T) {
	onBothBackends(t, `descriptors:
- key: k
  rate_limits:
  - {name: warn, unit: day, requests_per_unit: 1, on_exceeded: {action: flag}}
  - {unit: day, requests_per_unit: 2, on_exceeded: {action: degrade, class: bulk}}
  - {unit: day, requests_per_unit: 3, on_exceeded: {body: '{"error": "slow down"}', headers: {Content-Type: application/json}}}`, func(r *rig) {
		for _, want := range []string{"OK ||", "OK flag|warn|", "OK degrade||bulk", "OVER_LIMIT deny||"} {
			response := r.call("k=1")
			marks := response.GetRequestHeadersToAdd()
			r.equal("the answer", fmt.Sprintf("%v %s|%s|%s", response.GetOverallCode(), note(response, "action"),
				header(marks, "x-tollgate-flag"), header(marks, "x-tollgate-class")), want)
		}
		denial := r.call("k=1")
		r.equal("the body", string(denial.GetRawBody()), `{"error": "slow down"}`)
		r.equal("its type", header(denial.GetResponseHeadersToAdd(), "content-type"), "application/json")
	})
}
