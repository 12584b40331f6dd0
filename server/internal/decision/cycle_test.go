package decision

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A month of 31 days is worth one call a day.
const cycleRules = `meters: {m: {default: 10}}
plans:
  monthly: [{name: calls, unit: month, requests_per_unit: 31, calendar: UTC}]
  tokyo: [{name: calls, unit: month, requests_per_unit: 31, calendar: Asia/Tokyo}]
  quarterly: [{name: calls, unit: month, unit_multiplier: 3, requests_per_unit: 31, calendar: UTC}]
  yearly: [{name: calls, unit: year, requests_per_unit: 31, calendar: UTC}]
  metered: [{name: spend, unit: month, requests_per_unit: 310, calendar: UTC, meter: m}]
  none: []
descriptors:
- {key: app, plan: {by: app, default: monthly}}
- {key: trial, shadow_mode: true, plan: {by: trial, default: monthly}}
`

// on moves the clock to midnight UTC on a day of 2027.
func (r *rig) on(month time.Month, day int) {
	r.clock.Set(time.Date(2027, month, day, 0, 0, 0, 0, time.UTC))
}

func (r *rig) setDay(id string, day int) {
	r.Helper()
	r.enrol(policy.Consumer, id, policy.Record{CycleDay: day})
}

func TestMonthsBeginOnTheCycleDay(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.setDay("a", 15)
		r.setDay("last", 31)
		r.enrol(policy.Consumer, "tokyo", policy.Record{Plan: "tokyo", CycleDay: 15})
		r.enrol(policy.Consumer, "quarterly", policy.Record{Plan: "quarterly", CycleDay: 2})
		r.enrol(policy.Consumer, "yearly", policy.Record{Plan: "yearly", CycleDay: 15})
		r.enrol(policy.Consumer, "resized", policy.Record{CycleDay: 15}, "calls=3")

		r.on(time.January, 14)
		r.expect("OK: OK 30/31 86400s", "trial=a")
		r.expect("OK: OK 30/31 86400s", "app=a")
		r.expect("OK: OK 30/31 54000s", "app=tokyo")
		r.expect("OK: OK 30/31 6739200s", "app=quarterly")
		r.expect("OK: OK 30/31 30412800s", "app=yearly")
		r.expect("OK: OK 2/3 86400s", "app=resized")
		r.admits(30, 40, "app=a")
		r.on(time.January, 15)
		r.admits(31, 40, "app=a")
		r.on(time.February, 1)
		r.admits(0, 1, "app=a")

		r.admits(31, 40, "app=last")
		r.on(time.February, 28)
		r.admits(31, 40, "app=last")
		r.on(time.March, 30)
		r.expect("OVER_LIMIT: OVER_LIMIT 0/31 86400s", "app=last")
	})
}

func TestAMemberWithNoDayFollowsItsGroup(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.enrol(policy.Group, "shared", policy.Record{Plan: "monthly", CycleDay: 6})
		r.enrol(policy.Group, "empty", policy.Record{Plan: "none", CycleDay: 6})
		r.enrol(policy.Consumer, "follows", policy.Record{Group: "empty"})
		r.enrol(policy.Consumer, "own", policy.Record{Group: "empty", CycleDay: 5})
		r.enrol(policy.Consumer, "draws", policy.Record{Plan: "none", Group: "shared", CycleDay: 5})
		r.expect("OK: OK 30/31 172800s", "app=follows")
		r.expect("OK: OK 30/31 86400s", "app=own")
		r.expect("OK: OK 30/31 172800s", "app=draws")
	})
}

func TestAChangeOfDayGivesOnlyTheDaysThatHadNoQuota(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.setDay("cleared", 15)
		r.on(time.January, 15)
		for _, id := range []string{"early", "silent", "late", "cleared"} {
			r.admits(31, 40, "app="+id)
		}
		r.admits(2, 2, "app=light")
		for _, id := range []string{"early", "silent", "light"} {
			r.setDay(id, 20)
		}
		r.setDay("cleared", 0)

		r.on(time.January, 20)
		r.expect("OVER_LIMIT: OVER_LIMIT 0/31 1036800s", "app=early")
		r.on(time.February, 1)
		r.admits(19, 40, "app=early")
		r.admits(19, 40, "app=silent")
		r.admits(29, 40, "app=light")
		r.admits(0, 1, "app=cleared")
		r.on(time.February, 5)
		r.setDay("late", 20)
		r.admits(19, 40, "app=late")
		r.on(time.February, 15)
		r.admits(15, 40, "app=cleared") // half of February
		r.on(time.February, 20)
		r.admits(31, 40, "app=early")
	})
}

func TestChangingTheDayDailyGivesADaysQuotaEachDay(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.setDay("a", 0)
		r.admits(31, 40, "app=a")
		for day := 1; day < 28; day++ {
			r.on(time.February, day)
			r.setDay("a", day+1)
			r.admits(1, 3, "app=a")
		}
	})
}

func TestRetryAfterPassesOverDaysThatAreWorthTooLittle(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.Answers.RetryAfter = true
		r.setDay("a", 0)
		r.on(time.January, 31)
		r.admits(31, 40, "app=a")
		r.setDay("a", 3)
		r.equal("the wait for two", header(r.call("app=a x2").GetResponseHeadersToAdd(), "retry-after"), "86400")
		r.equal("the wait for three", header(r.call("app=a x3").GetResponseHeadersToAdd(), "retry-after"), "259200")
	})
}

func TestALateSettlementBeginsTheConsumersOwnCycle(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.enrol(policy.Consumer, "a", policy.Record{Plan: "metered", CycleDay: 15})
		r.on(time.January, 14)
		receipt := note(r.call("app=a"), "receipt_d")
		r.on(time.January, 15)
		r.call("tollgate.receipt=" + receipt + ",meter=m x310")
		r.on(time.February, 14)
		r.admits(1, 5, "app=a")
	})
}

func TestACycleThatWasRefundedStillHoldsItsDays(t *testing.T) {
	onBothBackends(t, cycleRules, func(r *rig) {
		r.setDay("a", 0)
		r.admits(31, 40, "app=a")
		r.on(time.February, 1)
		r.call("app=a")
		r.clock.Advance(time.Second)
		r.call("app=a -1")
		r.setDay("a", 2)
		r.admits(31, 40, "app=a")
		r.on(time.February, 2)
		r.admits(0, 1, "app=a")
	})
}

func TestALocalShareFollowsTheCycle(t *testing.T) {
	r := inMemory(t, cycleRules)
	r.loseStore()
	r.setDay("a", 5)
	r.equal("the answer", testenv.Summary(r.call("app=a")), "OK: OK 30/31 86400s")
}
