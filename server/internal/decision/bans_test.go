package decision

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const banning = "unit: second, requests_per_unit: 1, on_exceeded: {ban: {after: 3, within: 10s, for: 10m, factor: 2, max: 30m}}"

func (r *rig) deniedFor(want string, descriptors ...string) {
	r.Helper()
	response := r.call(descriptors...)
	r.equal("the reason and the wait", note(response, "reason")+" "+header(response.GetResponseHeadersToAdd(), "retry-after"), want)
}

func TestBansGrowAndAreForgotten(t *testing.T) {
	onBothBackends(t, oneLimit(banning), func(r *rig) {
		for _, ban := range []struct {
			seconds      string
			lasts, clean time.Duration
		}{{"600", 10, 0}, {"1200", 20, 29}, {"1800", 30, 30}, {"600", 10, 0}} {
			r.admits(1, 2, "k=a")
			r.deniedFor(" 1", "k=a")
			r.deniedFor("ban "+ban.seconds, "k=a")
			r.admits(1, 1, "k=b")
			r.clock.Advance(ban.lasts*time.Minute - time.Second)
			r.admits(0, 20, "k=a")
			r.deniedFor("ban 1", "k=a x0")
			r.clock.Advance(time.Second + ban.clean*time.Minute)
		}
		r.equal("the bans made", r.bansMade, 4)
	})
}

func TestDenialsCountOnlyWithinTheSpanAndSinceTheLastBan(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 1, on_exceeded: {ban: {after: 3, within: 10s, for: 2s}}"), func(r *rig) {
		for range 5 {
			r.admits(1, 3, "k=a")
			r.clock.Advance(10 * time.Second)
		}
		r.admits(1, 3, "k=a")
		r.deniedFor("ban 2", "k=a")
		r.clock.Advance(2 * time.Second)
		r.admits(1, 3, "k=a")
		r.equal("the bans made", r.bansMade, 1)
	})
}

func TestABanChargesNothingAndNeedsNoStore(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: k, rate_limit: {unit: hour, requests_per_unit: 1, on_store_error: allow, on_exceeded: {ban: {after: 1, for: 10m}}}}
- {key: other, rate_limit: {unit: day, requests_per_unit: 10, charge: always}}`)
	r.admits(1, 1, "k=a")
	r.deniedFor("ban 3600", "k=a") // the bucket is still empty when the ban ends
	store := r.Store
	r.Store = downStore{}
	r.admits(0, 5, "other=1", "k=a")
	r.Store = store
	r.equal("the calls left", r.left("other=1"), 10)
}

func TestOnlyALimitsOwnEnforcedDenialsBan(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: k, rate_limit: {`+banning+`}}
- {key: shadowed, shadow_mode: true, rate_limit: {`+banning+`}}
- {key: closed, rate_limit: {unit: day, requests_per_unit: 0}}`)
	r.admits(0, 9, "k=a", "closed=1")
	r.admits(9, 9, "shadowed=a")
	r.Answers.Shadow = true
	r.admits(9, 9, "k=a")
	r.equal("the bans made", r.bansMade, 0)
}

func TestAResetLiftsABanAndForgetsDenials(t *testing.T) {
	onBothBackends(t, oneLimit(banning), func(r *rig) {
		reset := func() {
			d := new(Decision)
			d.Message, _ = proto.Marshal(testenv.Call("d", "k=a"))
			testenv.Must(r, r.Match(d))
			testenv.Must(r, r.Inspect(r.Context(), d, func(string, descriptors.Holder) bool { return true }))
			r.equal("the reason after a reset", d.Checks[0].Reason(), "")
		}
		for range 3 {
			r.admits(1, 3, "k=a")
			reset()
		}
		for range 2 {
			r.admits(1, 3, "k=a")
			r.deniedFor("ban 600", "k=a")
			reset()
		}
	})
}

func TestALimitOnTrialChangesNoOther(t *testing.T) {
	const enforced = "{name: now, unit: day, requests_per_unit: 5}"
	onBothBackends(t, "descriptors: [{key: k, rate_limits: ["+enforced+"]}]", func(r *rig) {
		r.admits(2, 2, "k=a")
		r.load("descriptors: [{key: k, rate_limits: [{name: next, unit: day, requests_per_unit: 1, replaces: [{name: now}], on_exceeded: {action: shadow}}, " + enforced + "]}]")
		r.admits(1, 1, "k=a")
		tried := r.expect("OK: OK 1/5 69120s", "k=a")
		r.equal("the report", note(tried, "action")+" "+note(tried, "limit"), "shadow next")
		r.admits(1, 3, "k=a")
	})
}

func TestALimitOnTrialFailsNoCallInAnOutage(t *testing.T) {
	r := inMemory(t, oneLimit("unit: day, requests_per_unit: 1, on_store_error: error, on_exceeded: {action: shadow}"))
	r.loseStore()
	r.admits(3, 3, "k=a")
}

func TestABanForgetsItsBucketsWaitOnceTheLimitIsRaised(t *testing.T) {
	const limit = "unit: hour, on_exceeded: {ban: {after: 1, for: 5s}}, requests_per_unit: "
	onBothBackends(t, oneLimit(limit+"1"), func(r *rig) {
		r.admits(1, 1, "k=a")
		r.deniedFor("ban 3600", "k=a")
		r.load(oneLimit(limit + "100"))
		r.deniedFor("ban 5", "k=a")
	})
}

func TestDenialsStillCountWhenTheLastBanIsForgotten(t *testing.T) {
	onBothBackends(t, oneLimit("unit: day, requests_per_unit: 1, on_exceeded: {ban: {after: 3, within: 10s, for: 2s}}"), func(r *rig) {
		r.admits(1, 4, "k=a")
		r.clock.Advance(11 * time.Second)
		r.admits(0, 2, "k=a")
		r.equal("the bans made", r.bansMade, 1)
		r.clock.Advance(2 * time.Second)
		r.admits(0, 1, "k=a")
		r.equal("the bans made", r.bansMade, 2)
	})
}

func TestASpentQuotaIsNotBannedForAnotherLimitsDenial(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: k, quota_mode: true, rate_limit: {`+banning+`}}
- {key: spare, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 2}}
- {key: closed, rate_limit: {unit: day, requests_per_unit: 0}}`)
	r.admits(1, 1, "k=a", "spare=1")
	r.admits(0, 5, "k=a", "spare=1", "closed=1")
	r.equal("the bans made", r.bansMade, 0)
	r.admits(1, 4, "k=a", "spare=1")
	r.equal("the bans made", r.bansMade, 1)
}

func TestABannedQuotaIsChargedUnderNeitherOfItsKeys(t *testing.T) {
	r := inMemory(t, `descriptors:
- key: k
  quota_mode: true
  rate_limits:
  - {unit: minute, requests_per_unit: 50, on_exceeded: {action: flag}}
  - {unit: minute, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 10m}}}
- {key: spare, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 9}}`)
	r.admits(1, 2, "k=a")
	r.clock.Advance(10*time.Minute - time.Second)
	r.admits(1, 1, "k=a", "spare=1")
	r.clock.Advance(time.Second)
	r.admits(1, 1, "k=a")
}

func TestABannedCallJoinsNoQueue(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: k, rate_limit: {unit: day, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 10m}}}}
- {key: fast, rate_limit: {unit: second, requests_per_unit: 10, algorithm: leaky_bucket}}
- {key: slow, rate_limit: {unit: minute, requests_per_unit: 10, algorithm: leaky_bucket, charge: always}}`)
	r.admits(1, 2, "k=a")
	r.admits(0, 3, "k=a", "fast=1", "slow=1")
	r.equal("the tokens queued", r.used("slow=1"), int64(0))
}
