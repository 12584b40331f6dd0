package notices

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func ruleWith(keys string) string {
	return "descriptors: [{key: k, rate_limit: {unit: day, notify_at: [80%, 100%], " + keys + "}}]"
}

const budgetRules = `meters:
  tokens: {default: 300, settle: {}}
plans:
  free: [{name: budget, unit: month, calendar: UTC, requests_per_unit: 1000, meter: tokens, notify_at: [80%, 100%]}]
  pro: [{name: budget, unit: month, calendar: UTC, requests_per_unit: 2000, meter: tokens, notify_at: [80%, 100%]}]
descriptors:
  - {key: k, plan: {by: k, default: free}}
  - {key: done, reports: tokens, plan: {by: k, default: free}}`

func (f *fleet) use(amount int) { f.settle(1, f.call(0, "k=a"), "tokens", amount) }

func (f *fleet) write(kind policy.Kind, id string, record policy.Record) {
	testenv.Must(f, f.policy.Write(f.Context(), policy.Entry{Key: policy.Key{Kind: kind, Domain: "d", ID: id}, Record: &record}))
}

func TestEachAlgorithmPostsEachThresholdOnceInAPeriod(t *testing.T) {
	algorithms := []string{"token_bucket", "fixed_window", "sliding_window", "sliding_log"}
	for _, algorithm := range algorithms {
		t.Run(algorithm, func(t *testing.T) {
			inBothStores(t, ruleWith("requests_per_unit: 35, algorithm: "+algorithm), func(f *fleet) {
				for range 2 {
					f.calls(27, "k=a")
					f.expect("under 80%")
					f.calls(1, "k=a")
					f.expect("at 80%", "80% 28/35")
					f.calls(7, "k=a")
					f.expect("when it is exactly used up", "100% 35/35")
					f.clock.Advance(10 * time.Minute)
					f.calls(7, "k=a")
					f.expect("later in the period")
					f.clock.Advance(48 * time.Hour)
				}
			})
		})
	}
}

func TestSavingsAreNoUsage(t *testing.T) {
	f := newFleet(t, ruleWith("requests_per_unit: 10, burst: 100, initial: 10"), nil)
	f.calls(7, "k=a")
	f.expect("in a new bucket")
	f.calls(1, "k=a")
	f.expect("with two left", "80% 8/10")
}

func TestOnlySettledUsagePassesAThreshold(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		receipts := []string{f.call(0, "k=a"), f.call(1, "k=a"), f.call(0, "k=a")}
		f.call(1, "k=a")
		f.expect("with 900 in flight, and a denial")
		f.settle(1, receipts[0], "tokens", 700)
		f.expect("with 700 settled and 600 in flight")
		f.settle(0, receipts[1], "tokens", 100)
		f.expect("with 800 settled", "80% 800/1000")
		f.settle(1, receipts[2], "tokens", 200)
		f.expect("with 1,000 settled", "100% 1000/1000")

		got := f.posts[0]
		got.ID = ""
		got.Time = got.Time.Truncate(time.Hour)
		text, _ := json.Marshal(got)
		const want = `{"id":"","type":"limit.threshold","time":"2027-01-04T00:00:00Z","domain":"d","rule":"k","consumer":"a",` +
			`"holder":"consumer","plan":"free","limit":"budget","meter":"tokens","threshold":80,"used":800,"amount":1000,` +
			`"period":"month","resets_at":"2027-02-01T00:00:00Z","entries":{"k":"a"}}`
		if string(text) != want {
			f.Errorf("the post is\n%s, want\n%s", text, want)
		}
	})
}

func TestAnEstimateThatLandsBeforeItIsJudgedWasStillNoUsage(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		f.use(600)
		for range 20 {
			f.use(1)
		}
		f.expect("after calls whose estimates each passed 80%")
	})
}

func TestAnEstimateThatStandsIsUsage(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		f.use(500)
		f.call(1, "tollgate.receipt="+f.call(0, "k=a"))
		f.expect("when the receipt has no amount", "80% 800/1000")

		f.settle(1, f.call(0, "k=b"), "tokens", 550)
		f.call(0, "k=b")
		f.expect("while the receipt may come")
		f.clock.Advance(flightLease)
		f.work()
		f.clock.Advance(longestPause)
		f.expect("when it never has", "80% 850/1000")

		f.load(strings.Replace(budgetRules, "settle: {}", "settle: {otherwise: 900}", 1))
		f.call(1, "tollgate.receipt="+f.call(0, "k=c"))
		f.expect("when it is charged otherwise", "80% 900/1000")
	})
}

func TestABudgetWithNoRoomForACallIsUsedUp(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		f.use(850)
		f.expect("at 850", "80% 850/1000")
		f.calls(4, "k=a")
		f.expect("when an estimate of 300 is denied", "100% 850/1000 no_room")

		f.load(ruleWith("requests_per_unit: 100"))
		f.call(0, "k=a x60")
		f.call(0, "k=a x60")
		f.expect("when one outsized call is denied")
	})
}

func TestPricedAndReportedAmountsCount(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		f.call(0, "done=1 x1200", "k=a x0")
		f.expect("after a report", "80% 1200/1000", "100% 1200/1000")

		f.load(`meters:
  output: {default: 900, settle: {}}
  usd: {prices: [{per: 1000, of: {output: 0.01}}]}
` + ruleWith("requests_per_unit: 0.01, meter: usd, calendar: UTC"))
		receipt := f.call(0, "k=a")
		f.expect("with a priced estimate")
		f.settle(1, receipt, "output", 800)
		f.expect("once its part is settled", "80% 0.008/0.01")
	})
}

func TestThresholdsFollowTheConsumersAmount(t *testing.T) {
	inBothStores(t, budgetRules, func(f *fleet) {
		f.use(600)
		receipt := f.call(0, "k=a")
		f.write(policy.Consumer, "a", policy.Record{Plan: "pro"})
		f.settle(1, receipt, "tokens", 300)
		f.expect("after an upgrade during the call")
		f.use(700)
		f.expect("at 80% of the new plan", "80% 1600/2000")
		f.write(policy.Consumer, "a", policy.Record{Plan: "pro", Overrides: map[string]config.Amount{"budget": 3000 * config.One}})
		f.use(700)
		f.expect("under 80% of an override")
		f.use(100)
		f.expect("at 80% of it", "80% 2400/3000")
	})
}

func TestAGroupPostsOnceForItsMembers(t *testing.T) {
	inBothStores(t, strings.Replace(budgetRules, "1000", "1000000", 1), func(f *fleet) {
		f.write(policy.Group, "acme", policy.Record{Plan: "pro"})
		for _, member := range []string{"a", "b", "c"} {
			f.write(policy.Consumer, member, policy.Record{Group: "acme"})
		}
		f.use(800)
		f.settle(1, f.call(0, "k=b"), "tokens", 800)
		f.expect("at 80% of the group's", "80% 1600/2000")
		f.settle(0, f.call(1, "k=c"), "tokens", 10)
		f.expect("after another member's call")
		if p := f.posts[0]; fmt.Sprint(p.Holder, " ", p.Group, " ", p.Plan) != "group acme pro" {
			f.Errorf("the post is %+v", p)
		}
	})
}

func TestALimitWithPerPostsForEachOfItsBuckets(t *testing.T) {
	f := newFleet(t, ruleWith("name: each, requests_per_unit: 5, per: [model]"), nil)
	f.calls(4, "k=a", "model=big")
	f.calls(4, "k=b", "model=small")
	f.expect("for two models", "80% 4/5", "80% 4/5")
}

func TestAResetLetsEveryReplicaPostAgain(t *testing.T) {
	inBothStores(t, ruleWith("requests_per_unit: 10, calendar: UTC"), func(f *fleet) {
		f.calls(8, "k=a")
		f.expect("at first", "80% 8/10")
		f.reset(0, "k=a")
		f.calls(8, "k=a")
		f.expect("after a reset on the other replica", "80% 8/10")
	})
}

func TestALimitInShadowPostsOnlyOnceItIsLive(t *testing.T) {
	f := newFleet(t, ruleWith("requests_per_unit: 10, on_exceeded: {action: shadow}"), nil)
	f.calls(8, "k=a")
	f.expect("in shadow")
	f.load(ruleWith("requests_per_unit: 10"))
	f.calls(1, "k=a")
	f.expect("once live", "80% 9/10")
}

func TestAnOutageMakesNoPostAndLosesNone(t *testing.T) {
	f := newFleet(t, ruleWith("requests_per_unit: 10"), testenv.StartRedis(t))
	f.calls(8, "k=a")
	f.redis.Do("acl", "setuser", "default", "-evalsha", "-eval")
	f.calls(10, "k=b")
	f.expect("while a replica's share is used up")
	f.redis.Do("acl", "setuser", "default", "+@all")
	testenv.Eventually(t, "Redis is asked again", func() bool {
		_, err := marks.In(f.store).LookAtThreshold(&marks.Threshold{Lasts: time.Hour, Lease: time.Hour})
		return err == nil
	})
	f.clock.Advance(longestPause)
	f.expect("once Redis is back", "80% 8/10")
}

func TestAnotherReplicaTakesOverAPostUnderItsID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t, ruleWith("requests_per_unit: 10, calendar: UTC"), nil)
		f.answer = func(*http.Request, []byte) int { return http.StatusServiceUnavailable }
		f.calls(8, "k=a")
		f.clock.Advance(judgeAfter)
		f.replicas[1].thresholds.judgeDue(t.Context(), f.clock.Now())
		f.replicas[1].notifier.Drain()
		id := f.take()[0].header.Get("webhook-id")

		f.answer = nil
		f.call(0, "k=a")
		f.expect("after the first replica has stopped", "80% 9/10")
		if f.posts[0].ID != id {
			t.Errorf("the id is %s, and was %s", f.posts[0].ID, id)
		}
	})
}

func TestCallsFarFromAThresholdOrPastItLeaveTheStoreAlone(t *testing.T) {
	f := newFleet(t, strings.Replace(budgetRules, "1000", "100000", 1), testenv.StartRedis(t))
	for range 100 {
		f.settle(0, f.call(0, "k=a"), "tokens", 300)
	}
	f.expect("at 30%")
	if calls := f.asked.calls.Load(); calls != 0 || strings.Contains(f.redis.Do("keys", "*"), "!flights") {
		t.Errorf("far from a threshold, the store is asked %d times, and has %s", calls, f.redis.Do("keys", "*!*"))
	}

	f.load(ruleWith("requests_per_unit: 1000, calendar: UTC"))
	f.calls(800, "k=a")
	f.expect("at 80%", "80% 800/1000")
	f.calls(2, "k=a")
	f.expect("once both replicas have asked")
	f.asked.calls.Store(0)
	for range 10 {
		f.calls(10, "k=a")
		f.expect("past 80%")
	}
	if calls := f.asked.calls.Load(); calls != 0 {
		t.Errorf("past a threshold, the store is asked %d times", calls)
	}
}

func TestCallsFarFromAThresholdAllocateNothingMore(t *testing.T) {
	for _, rules := range []string{ruleWith("requests_per_unit: 1000000"), strings.Replace(budgetRules, "1000", "1000000000", 1)} {
		allocations := func(rules string) float64 {
			f := newFleet(t, rules, nil)
			d := f.decision("k=a")
			return testing.AllocsPerRun(200, func() { _ = f.replicas[0].decider.Decide(t.Context(), d) })
		}
		with := allocations(rules)
		without := allocations(strings.ReplaceAll(rules, ", notify_at: [80%, 100%]", ""))
		if with > without {
			t.Errorf("a call makes %v allocations with notify_at, and %v without", with, without)
		}
	}
}
