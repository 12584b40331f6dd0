package history_test

import (
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestIDsWithNoRecordAreBoundedAcrossReplicasAndStillCounted(t *testing.T) {
	const replicas, each = 3, 1500
	store, clock := inRedis(t, testenv.StartRedis(t).URL()), testenv.NewClock()
	var r replica
	var pooled int64
	for i := range replicas {
		r = newReplica(t, store, clock)
		r.Bounds.Unregistered = 2
		for j := range each {
			r.Add("stranger"+strconv.Itoa(i*each+j), clock.Now(), oneCall)
		}
		r.Add("customer"+strconv.Itoa(i), clock.Now(), oneCall)
		r.Add(strings.Repeat("x", 257), clock.Now(), oneCall)
		r.Add("\xff", clock.Now(), oneCall)
		r.flush()
		pooled += r.Pooled.Load()
	}
	totals := r.totals(time.Time{}, clock.Now().Add(time.Hour))
	equal(t, "the rows", len(totals), 2*history.Shards+replicas+1)
	equal(t, "the calls without an id", totals[history.PooledID].Allowed, replicas*(each+2)-2*history.Shards)
	equal(t, "the count of them", pooled, totals[history.PooledID].Allowed)
	equal(t, "the calls of a customer who came after the flood", totals["customer2"].Allowed, 1)
}

func TestAnOutageHoldsUsageUpToABoundWithRoomKeptForCustomers(t *testing.T) {
	clock := testenv.NewClock()
	network := &unreliable{Store: history.NewMemory(1<<20, clock.Now), fate: always(refused)}
	r := newReplica(t, network, clock)
	r.Bounds.Held, r.Bounds.HeldUnregistered = 20, 10
	for i := range 100 {
		r.Add("stranger"+strconv.Itoa(i), clock.Now(), oneCall)
	}
	for range 50 {
		r.Add("alice", clock.Now(), oneCall)
		_ = r.Flush(t.Context())
	}
	equal(t, "what is held: ten strangers, the pool, and alice's first write and the rest", r.Held.Load(), 13)
	for i := range 10 {
		r.Add("customer"+strconv.Itoa(i), clock.Now(), oneCall)
	}
	r.Add("alice", clock.Now(), oneCall)
	equal(t, "what was dropped", r.Dropped.Load(), 3)

	network.fate = always(delivered)
	testenv.Must(t, r.Drain(t.Context()))
	equal(t, "alice's calls", r.allowed("alice"), 51)
	equal(t, "the pooled calls", r.totals(time.Time{}, clock.Now().Add(1))[history.PooledID].Allowed, 90)
	equal(t, "what is still held", r.Held.Load(), 0)
}

func TestMemoryForgetsOldHoursBeforeDays(t *testing.T) {
	clock := testenv.NewClock()
	store := history.NewMemory(500, clock.Now)
	r := newReplica(t, store, clock)
	for range 7 {
		clock.Advance(day)
		r.Add("alice", clock.Now(), oneCall)
		r.flush()
	}
	equal(t, "the calls by the day", r.allowed("alice"), 7)
	hours := r.periods("alice", history.Hour)
	equal(t, "the hours that are left, and those forgotten", int64(len(hours))+store.Evicted.Load(), 7)
	equal(t, "some being forgotten", store.Evicted.Load() > 0, true)
}

func TestRetention(t *testing.T) {
	clock := testenv.NewClock()
	file, _ := inFile(t, clock)
	r := newReplica(t, file, clock)
	keep := func(retention history.Retention) { r.Keep(map[string]history.Retention{"a {domain}": retention}) }
	short := history.Retention{Hours: 24, Days: 3}
	keep(short)
	start := clock.Now()
	r.Add("alice", start, oneCall)
	r.flush()
	for _, step := range []struct {
		after       time.Duration
		hours, days int
	}{{25*time.Hour - 1, 1, 1}, {25 * time.Hour, 0, 1}, {4*day - 1, 0, 1}, {4 * day, 0, 0}} {
		clock.Set(start.Add(step.after))
		testenv.Must(t, file.Sweep())
		equal(t, "the hours after "+step.after.String(), len(r.periods("alice", history.Hour)), step.hours)
		equal(t, "the days after "+step.after.String(), len(r.periods("alice", history.Day)), step.days)
	}
	_, err := r.SpanOfTotals(start.Add(day+time.Hour), clock.Now())
	equal(t, "refusing part of a day whose hours have lapsed", err != nil, true)

	clock.Advance(33 * day)
	testenv.Must(t, file.Sweep())
	keep(usual)
	equal(t, "the days that are still stored", len(r.periods("alice", history.Day)), 0)
}

func TestPartOfADayIsRefusedIfItsHoursLapsedUnderAShorterRetention(t *testing.T) {
	clock := testenv.NewClock()
	r, start := newReplica(t, history.NewMemory(1<<20, clock.Now), clock), clock.Now()
	r.Add("alice", start.Add(5*time.Hour), oneCall)
	clock.Advance(9 * day)
	r.Add("alice", clock.Now(), oneCall)
	r.flush()
	r.Keep(map[string]history.Retention{"a {domain}": {Hours: 1000, Days: 400}})
	span, err := r.SpanOfTotals(start.Add(time.Hour), clock.Now())
	testenv.Must(t, err)
	err = r.VisitShard(t.Context(), history.ShardOf("alice"), span, func(history.Portion) {})
	equal(t, "the refusal", errors.Is(err, history.ErrSplitDay), true)
}

func TestPolicyTellsWhoHasARecord(t *testing.T) {
	table := new(policy.Volatile)
	store := policy.New(table, policy.Options{Now: time.Now, Failed: func() {}, Overflowed: func() {}})
	go store.Run(t.Context())
	alice := policy.Entry{Key: policy.Key{Kind: policy.Consumer, Domain: "d", ID: "alice"}, Record: &policy.Record{}}
	testenv.Must(t, store.Write(t.Context(), alice, policy.Entry{Key: policy.Key{Kind: policy.Group, Domain: "d", ID: "bob"}, Record: &policy.Record{}}))
	store.Resolve([]policy.Entry{alice}, time.Minute)

	registry := history.Policy{Store: store}
	registered, err := registry.Registered(t.Context(), "d", []string{"alice", "bob"})
	testenv.Must(t, err)
	equal(t, "what the table says", [2]bool(registered), [2]bool{true, false})
	equal(t, "what the cache says", [2]bool{registry.Remembers("d", "alice"), registry.Remembers("d", "bob")}, [2]bool{true, false})
}

// A report's time is mostly round trips, when Redis is far away.
func TestAReportReadsAShardsVolumesTogether(t *testing.T) {
	t.Parallel()
	redis, clock := testenv.StartRedis(t), testenv.NewClock()
	r := newReplica(t, inRedis(t, redis.URL()), clock)
	r.Add("alice", clock.Now(), oneCall)
	r.flush()
	redis.Do("config", "resetstat")
	equal(t, "the consumers", len(r.totals(time.Time{}, clock.Now().Add(time.Hour))), 1)
	if trips := redisInfo(redis, "total_reads_processed"); trips > 4*history.Shards {
		t.Errorf("it took %v round trips", trips)
	}
}
