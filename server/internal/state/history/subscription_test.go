package history_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// subscriptionAt returns a subscription whose cycle is the calendar month of a time, in that time's zone.
func subscriptionAt(at time.Time, plan, group string) history.Subscription {
	start := time.Date(at.Year(), at.Month(), 1, 0, 0, 0, 0, at.Location())
	return history.Subscription{Plan: plan, Group: group, Cycle: history.NewCycle(start, start.AddDate(0, 1, 0))}
}

func inMemory(t *testing.T) (replica, *testenv.Clock) {
	clock := testenv.NewClock()
	return newReplica(t, history.NewMemory(1<<30, clock.Now), clock), clock
}

// bySubscription sums all that is kept of alice, by "plan/group".
func (r replica) bySubscription() map[string]*history.Usage {
	r.t.Helper()
	span, err := r.SpanOfTotals(time.Time{}, r.Now().Add(day))
	testenv.Must(r.t, err)
	sums := map[string]*history.Usage{}
	testenv.Must(r.t, r.VisitShard(r.t.Context(), history.ShardOf("alice"), span, func(p history.Portion) {
		addTo(sums, p.Subscription.Plan+"/"+p.Subscription.Group, p.Usage)
	}))
	return sums
}

func TestUsageStaysUnderTheSubscriptionOfItsCall(t *testing.T) {
	r, clock := inMemory(t)
	random := rand.New(rand.NewPCG(3, 4))
	want := map[string]*history.Usage{}
	for range 2000 {
		clock.Advance(time.Duration(random.IntN(90)) * time.Minute)
		// Some usage comes late, as a settlement's does.
		at := clock.Now().Add(-time.Duration(random.IntN(30)) * time.Hour)
		subscription := subscriptionAt(at, []string{"free", "pro"}[random.IntN(2)], []string{"", "acme"}[random.IntN(2)])
		u := &history.Usage{Allowed: 1, Denied: random.Int64N(2), Requests: history.Whole(2)}
		u.Count(tokens, history.Whole(1+random.Int64N(100)))
		u.Count(history.Name{Kind: history.DeniedBy, Owner: "group", Label: "daily"}, history.Whole(1))
		r.AddUnder(subscription, "alice", at, u)
		addTo(want, subscription.Plan+"/"+subscription.Group, u)
		if random.IntN(3) == 0 {
			r.flush()
		}
	}
	equal(t, "the usage by plan and group", describeAll(r.bySubscription()), describeAll(want))
	equal(t, "the calls of all the days", r.allowed("alice"), 2000)
}

func TestUsageWithoutASubscriptionTakesThatOfItsDay(t *testing.T) {
	r, clock := inMemory(t)
	r.Add("alice", clock.Now(), oneCall)
	clock.Advance(day)
	r.Add("alice", clock.Now(), oneCall)
	r.AddUnder(subscriptionAt(clock.Now(), "pro", "acme"), "alice", clock.Now(), oneCall)
	clock.Advance(day)
	r.Add("alice", clock.Now(), oneCall)
	equal(t, "the usage", describeAll(r.bySubscription()), "\n\"/\" 2 0 2 []\n\"pro/acme\" 2 0 2 []")
}

func TestSubscriptionsThatReceiptsMakeUpAreBoundedAndLoseNoUsage(t *testing.T) {
	r, clock := inMemory(t)
	for i := range 500 {
		r.AddUnder(subscriptionAt(clock.Now(), strconv.Itoa(i), ""), "alice", clock.Now(), oneCall)
	}
	equal(t, "the subscriptions that are told apart", len(r.bySubscription()), 65)
	equal(t, "the calls", r.allowed("alice"), 500)
}

func TestASubscriptionIsReadAsItWasEncoded(t *testing.T) {
	west := time.Date(2027, 3, 9, 0, 0, 0, 0, time.FixedZone("", -11*3600))
	subscription := subscriptionAt(west, "pro", "a\x00b")
	equal(t, "the subscription", history.ParseSubscription(subscription.Encode()), subscription)
	equal(t, "a later release's subscription", history.ParseSubscription(subscription.Encode()+"more"), subscription)
	equal(t, "version 1", subscription.Encode(), "\xb4\xdf\xad\x0e"+"\xe0\xdc\x02"+"\x8c\x06"+"\x03pro"+"\x03a\x00b")
	for _, text := range []string{"", "junk", subscription.Encode()[:9], subscriptionAt(west, "", strings.Repeat("g", 257)).Encode()} {
		equal(t, "knowing "+strconv.Quote(text), history.ParseSubscription(text).IsKnown(), false)
	}
}

func TestAGroupsHistoryHasWhatWasUsedInIt(t *testing.T) {
	r, clock := inMemory(t)
	r.Add("acme/bob", clock.Now(), oneCall)
	r.Add("other/eve", clock.Now(), oneCall)
	clock.Advance(day)
	r.AddUnder(subscriptionAt(clock.Now(), "", "acme"), "alice", clock.Now(), oneCall)
	r.AddUnder(subscriptionAt(clock.Now(), "", "acme"), "other/eve", clock.Now(), oneCall)
	r.AddUnder(subscriptionAt(clock.Now(), "", "other"), "other/eve", clock.Now(), oneCall)
	r.AddUnder(subscriptionAt(clock.Now(), "", "other"), "acme/bob", clock.Now(), oneCall)
	clock.Advance(day)
	r.AddUnder(subscriptionAt(clock.Now(), "", ""), "alice", clock.Now(), oneCall)

	for _, step := range []history.Step{history.Hour, history.Day} {
		periods, _, err := r.GroupPeriods(t.Context(), "acme", time.Time{}, clock.Now().Add(time.Hour), step)
		testenv.Must(t, err)
		var calls []int64
		for _, period := range periods {
			calls = append(calls, period.Allowed)
		}
		equal(t, "the calls of each period", fmt.Sprint(calls), "[1 2]")
	}
}

func TestDailyReportsOfCyclesHaveEachCallOnce(t *testing.T) {
	r, clock := inMemory(t)
	zones := []*time.Location{
		time.UTC, time.FixedZone("", 14*3600), time.FixedZone("", -11*3600), time.FixedZone("", 5*3600+1800),
	}
	random := rand.New(rand.NewPCG(5, 6))
	first := clock.Now().UTC().Truncate(day)
	const calls = 100 * 24 * 4
	for i := range calls {
		clock.Advance(15 * time.Minute)
		if i < 500 {
			r.Add("alice", clock.Now(), oneCall)
			continue
		}
		r.AddUnder(subscriptionAt(clock.Now().In(zones[random.IntN(len(zones))]), "", ""), "alice", clock.Now(), oneCall)
	}
	clock.Advance(40 * day)

	var billed int64
	for date := first; date.Before(clock.Now()); date = date.Add(day) {
		cycles, err := r.CyclesEnding(date)
		testenv.Must(t, err)
		testenv.Must(t, r.VisitShard(t.Context(), history.ShardOf("alice"), cycles.Span, func(p history.Portion) {
			if cycles.Has(p) {
				billed += p.Usage.Allowed
				equal(t, "the day on which a cycle ends", date.Day(), 1)
			}
		}))
	}
	equal(t, "the calls that were billed", billed, calls)

	_, err := r.CyclesEnding(clock.Now().Add(-380 * day))
	equal(t, "refusing cycles that have partly lapsed", errors.Is(err, history.ErrLapsed), true)
}
