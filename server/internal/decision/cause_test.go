package decision

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const bansAtOnce = "ban: {after: 1, for: 1h}"

// onRealTime returns a rig whose holds block, for use under synctest.
func onRealTime(t *testing.T, rules string) *rig {
	r := newRig(t, memory.New(100, time.Now), testenv.NewClock(), rules)
	r.Clock = Clock{time.Now, time.After}
	return r
}

func TestAWaitThatIsCutShortEarnsNoBan(t *testing.T) {
	const delays = "unit: minute, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5m, " + bansAtOnce + "}"
	const queues = "unit: minute, requests_per_unit: 1, burst: 9, algorithm: leaky_bucket, on_exceeded: {" + bansAtOnce + "}"
	for name, test := range map[string]struct {
		limit    string
		maxHeld  int
		cutShort func(r *rig, hangUp func())
	}{
		"by a deploy":           {delays, 9, func(r *rig, _ func()) { r.ReleaseHeld() }},
		"by the caller":         {delays, 9, func(_ *rig, hangUp func()) { hangUp() }},
		"by max-held":           {delays, 0, func(*rig, func()) {}},
		"by max-held, in queue": {queues, 0, func(*rig, func()) {}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := onRealTime(t, oneLimit(test.limit))
				r.MaxHeld = test.maxHeld
				r.admits(1, 1, "k=a")
				ctx, hangUp := context.WithCancel(t.Context())
				defer hangUp()
				answers := make(chan string, 3)
				for range cap(answers) {
					go func() {
						response, _ := r.send(ctx, testenv.Call("d", "k=a"))
						answers <- response.GetOverallCode().String() + note(response, "reason")
					}()
				}
				synctest.Wait()
				test.cutShort(r, hangUp)
				for range cap(answers) {
					r.equal("the answer", <-answers, "OVER_LIMIT")
				}
				r.equal("the bans made", r.bansMade, 0)
			})
		})
	}
}

func TestADelayThatIsTooLongStillEarnsABan(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 1, on_exceeded: {action: delay, max_delay: 5s, "+bansAtOnce+"}"), func(r *rig) {
		r.admits(1, 1, "k=a")
		r.deniedFor("ban 3600", "k=a")
	})
}

func TestACallThatNoBucketCouldPassEarnsNoBan(t *testing.T) {
	onBothBackends(t, `meters: {tokens: {weights: [{match: {size: huge}, weight: 500}]}}
plans:
  team: [{name: spend, unit: day, requests_per_unit: 1000, meter: tokens, max_weight: 100, on_exceeded: {`+bansAtOnce+`}}]
  solo: [{name: calls, unit: day, requests_per_unit: 10, on_exceeded: {`+bansAtOnce+`}}]
descriptors:
- {key: app, plan: {by: app, default: solo}}`, func(r *rig) {
		r.enrol(policy.Group, "g", policy.Record{Plan: "team"})
		r.enrol(policy.Consumer, "heavy", policy.Record{Group: "g"})
		r.enrol(policy.Consumer, "other", policy.Record{Group: "g"})
		r.admits(0, 3, "app=heavy", "size=huge")
		r.admits(1, 1, "app=other")

		r.admits(0, 3, "app=large x11")
		r.admits(1, 1, "app=large")
		r.admits(0, 3, "app=large x6", "app=large x6")
		r.admits(1, 1, "app=large")

		r.enrol(policy.Consumer, "suspended", policy.Record{}, "calls=0")
		r.admits(0, 3, "app=suspended")
		r.enrol(policy.Consumer, "suspended", policy.Record{})
		r.admits(1, 1, "app=suspended")
		r.equal("the bans made", r.bansMade, 0)
	})
}

func TestACallWithNoFreePlaceEarnsABan(t *testing.T) {
	onBothBackends(t, oneLimit("max_concurrent: 1, on_exceeded: {"+bansAtOnce+"}"), func(r *rig) {
		r.admits(1, 1, "k=a")
		r.deniedFor("ban 3600", "k=a")
	})
}

func TestAnOversizedCallEarnsNoBanThroughItsGuard(t *testing.T) {
	onBothBackends(t, "meters: {m: {}}\n"+oneLimit(guardedDay+", meter: m, max_weight: 100, on_exceeded: {"+bansAtOnce+"}"), func(r *rig) {
		r.offer([2]int{5, 5})
		r.admits(0, 1, "k=a x500")
		r.admits(1, 1, "k=a")
		r.equal("the bans made", r.bansMade, 0)
	})
}
