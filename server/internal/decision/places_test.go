package decision

import (
	"context"
	"errors"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// enter makes a call that must pass, and returns the descriptor that frees its places.
func (r *rig) enter(descriptors ...string) string {
	r.Helper()
	response := r.call(descriptors...)
	if response.GetOverallCode() != rlsv3.RateLimitResponse_OK || note(response, "receipt_d") == "" {
		r.Fatalf("%q got no receipt: %v", descriptors, response)
	}
	return "tollgate.receipt=" + note(response, "receipt_d")
}

func TestAPlaceIsFreedOnceAndOnlyByItsReceipt(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 2, lease: 2m"), func(r *rig) {
		first, second := r.enter("k=a x500"), r.enter("k=a")
		denial := r.call("k=a")
		r.equal("the denial", note(denial, "reason")+" "+header(denial.GetResponseHeadersToAdd(), "retry-after")+note(denial, "receipt_d"), "max_concurrent 1")
		r.enter("k=b")

		r.call(first)
		r.call(first, first)
		r.call("k=a -1")
		r.admits(3, 3, "k=a x0")
		r.admits(1, 3, "k=a")

		r.clock.Advance(2*time.Minute - 1)
		r.admits(0, 1, "k=a")
		r.clock.Advance(1)
		r.admits(2, 3, "k=a")
		r.call(second)
		r.admits(0, 1, "k=a")
	})
}

func TestPlacesAreAllOrNothingWithOtherLimits(t *testing.T) {
	onBothBackends(t, `
meters: {tokens: {default: 100}}
descriptors:
- {key: k, rate_limits: [{max_concurrent: 2}, {unit: day, requests_per_unit: 1000, meter: tokens}]}
- {key: closed, rate_limit: {unit: day, requests_per_unit: 0}}`, func(r *rig) {
		r.admits(0, 5, "k=a", "closed=1")
		first, second := r.enter("k=a"), r.enter("k=a")
		r.admits(0, 5, "k=a")
		r.call(first + ",meter=tokens x10")
		r.call(second, second+",meter=tokens x20")
		r.equal("the tokens left", r.left("k=a"), 970)
		r.admits(2, 5, "k=a")
	})
}

func TestPlacesOutlastEditsAndOverrides(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 3, lease: 1m"), func(r *rig) {
		first := r.enter("k=a")
		r.enter("k=a")
		r.load(oneLimit("max_concurrent: 1, lease: 1h"))
		r.call(first)
		r.admits(0, 1, "k=a")
		r.admits(0, 1, "k=a @1000/SECOND")
		r.load(oneLimit("max_concurrent: 4, lease: 1h"))
		r.admits(3, 5, "k=a")
	})
}

func TestDescriptorsThatShareABucketTakeOnePlace(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 2, name: shared, per: [user]"), func(r *rig) {
		first := r.enter("k=a", "k=b", "user=u")
		r.admits(1, 3, "k=c", "k=d", "user=u")
		r.call(first)
		r.admits(1, 3, "k=a", "user=u")
	})
}

func TestACallerThatHasGoneHoldsNoPlace(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 1, on_exceeded: {action: delay, max_delay: 1s}"), func(r *rig) {
		gone, leave := context.WithCancel(r.Context())
		leave()
		_, err := r.send(gone, testenv.Call("d", "k=a"))
		testenv.Must(r, err)
		r.enter("k=a")
		r.equal("the holds", len(r.holds), 0)
		r.admits(0, 1, "k=a")
		r.equal("the tries of a call that waits for a place", len(r.holds), 20)
	})
}

func TestAFlaggedCallHoldsNoPlaceToFree(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 1, on_exceeded: {action: flag}"), func(r *rig) {
		first, flagged := r.enter("k=a"), r.call("k=a")
		r.equal("the flagged call", note(flagged, "action")+note(flagged, "receipt_d"), "flag")
		r.call(first)
		r.enter("k=a")
	})
}

type downStore struct{}

func (downStore) Take(time.Time, []backend.Request, []backend.Result) error {
	return errors.New("down")
}

// Envoy sends a call and its receipt to different replicas as often as not.
func TestInAnOutagePlacesMoveBetweenReplicasAndAreNeverMore(t *testing.T) {
	clock := testenv.NewClock()
	replica := func() *rig {
		return newRig(t, &backend.Fallback{
			Shared: downStore{}, Local: memory.New(100, clock.Now), Replicas: func() int { return 2 }, Failed: func(error) {},
		}, clock, oneLimit("max_concurrent: 2"))
	}
	a, b := replica(), replica()
	for range 10 {
		b.call(a.enter("k=a"))
		a.call(b.enter("k=a"))
	}
	b.call(a.enter("k=a"))
	a.equal("the places of both", a.count(5, "k=a")+b.count(5, "k=a"), 2)
}

func TestHeadersTellOfPlaces(t *testing.T) {
	r := inMemory(t, "descriptors: [{key: k, rate_limits: [{max_concurrent: 1}, {unit: day, requests_per_unit: 10}]}]")
	r.Answers.IETF = true
	headers := r.expect("OK: OK 9/10 8640s", "k=a").GetResponseHeadersToAdd()
	r.equal("the policies", header(headers, "ratelimit-policy"), `"in flight";q=1;qu="concurrent-requests", "day";q=10;w=86400`)
	r.expect("OVER_LIMIT: OVER_LIMIT 0/1 1s", "k=a")
}

// Envoy joins all of a stream's last descriptors in one call, in the order of its config.
func TestAShortReceiptDoesNotHideTheWholeOnesPlaces(t *testing.T) {
	for _, algorithm := range []string{"token_bucket", "sliding_window"} {
		r := inMemory(t, `
meters: {tokens: {default: 100}}
descriptors: [{key: k, rate_limits: [{max_concurrent: 1}, {unit: day, requests_per_unit: 1000, meter: tokens, algorithm: `+algorithm+`}]}]`)
		for _, meter := range []string{"", ",meter=tokens x10", ""} {
			response := r.call("k=a")
			if response.GetOverallCode() != rlsv3.RateLimitResponse_OK {
				t.Fatalf("beside a %s, the place was not freed", algorithm)
			}
			r.call("tollgate.settle="+shortReceipt(response, "tokens")+" x10", "k=a x0", "tollgate.receipt="+note(response, "receipt_d")+meter)
		}
		r.equal("the tokens left", r.left("k=a"), 970)
	}
}

func TestPlacesStayInShadowModeBesideAnOverride(t *testing.T) {
	r := inMemory(t, "descriptors: [{key: k, shadow_mode: true, rate_limit: {max_concurrent: 1}}]")
	r.admits(3, 5, "k=a @3/DAY")
}

func TestALimitThatPlacesReplaceIsNotRefunded(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: k, rate_limit: {name: daily, unit: day, requests_per_unit: 2}}
- {key: vip, rate_limit: {max_concurrent: 5, replaces: [{name: daily}]}}`)
	r.admits(2, 2, "k=a")
	r.enter("k=a", "vip=1")
	r.call("k=a -1", "vip=1 -1")
	r.admits(0, 1, "k=a")
}

func TestInAnOutageDescriptorsThatShareABucketTakeOnePlace(t *testing.T) {
	clock := testenv.NewClock()
	r := newRig(t, &backend.Fallback{
		Shared: downStore{}, Local: memory.New(100, clock.Now), Replicas: func() int { return 2 }, Failed: func(error) {},
	}, clock, oneLimit("max_concurrent: 2, name: shared, per: [user]"))
	r.call(r.enter("k=a", "k=b", "user=u"))
	r.admits(1, 3, "k=a", "k=b", "user=u")
	r.admits(0, 1, "k=a", "user=u")
}
