package history_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestEveryStoreAgreesWithALedgerThroughFaults(t *testing.T) {
	shared := map[string]func(*testing.T) string{
		"redis": func(t *testing.T) string { return testenv.StartRedis(t).URL() },
		"sentinel": func(t *testing.T) string {
			return testenv.StartSentinel(t, testenv.StartRedis(t)).URL() + "?master_name=main"
		},
		"cluster": func(t *testing.T) string { return testenv.StartCluster(t, 2)[0].URL() },
		"twemproxy": func(t *testing.T) string {
			return "redis://" + testenv.StartTwemproxy(t, testenv.StartServers(t, 2), true)
		},
		"twemproxy without tags": func(t *testing.T) string {
			return "redis://" + testenv.StartTwemproxy(t, testenv.StartServers(t, 2), false)
		},
		"envoy": func(t *testing.T) string {
			return "redis://" + testenv.StartEnvoyRedisProxy(t, testenv.StartServers(t, 2), false)
		},
	}
	for name, url := range shared {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			playAgainstLedger(t, inRedis(t, url(t)), testenv.NewClock(), 3, func() {})
		})
	}
	t.Run("memory", func(t *testing.T) {
		clock := testenv.NewClock()
		store := history.NewMemory(1<<30, clock.Now)
		playAgainstLedger(t, store, clock, 1, store.Sweep)
	})
	t.Run("file", func(t *testing.T) {
		clock := testenv.NewClock()
		store, _ := inFile(t, clock)
		playAgainstLedger(t, store, clock, 1, func() { testenv.Must(t, store.Sweep()) })
	})
}

// playAgainstLedger runs some weeks of usage, part of it late, with half of all writes failing.
func playAgainstLedger(t *testing.T, store history.Store, clock *testenv.Clock, count int, sweep func()) {
	random, fates := rand.New(rand.NewPCG(1, 2)), rand.New(rand.NewPCG(3, 4))
	network := &unreliable{Store: store, fate: func() fate { return fate(max(fates.IntN(6)-2, 0)) }}
	var replicas []replica
	for range count {
		replicas = append(replicas, newReplica(t, network, clock))
	}
	type event struct {
		id string
		at time.Time
		history.Usage
	}
	var ledger []event
	ids := []string{"alice", "b}ob{", "stranger", "日本 \x00"}
	for range 80 {
		clock.Advance(time.Duration(random.Int64N(int64(day))))
		for range 12 {
			e := event{ids[random.IntN(len(ids))], clock.Now(), history.Usage{Allowed: random.Int64N(3), Denied: random.Int64N(200), Requests: history.Whole(1)}}
			if random.IntN(3) == 0 {
				e.at = e.at.Add(-time.Duration(random.Int64N(int64(3 * day))))
			}
			if units := history.Product(1, config.One, config.Amount(random.Int64N(1e9))); random.IntN(2) == 0 {
				e.Count(tokens, units)
			} else {
				e.Count(tokens, units.Negated())
				e.Count(history.Name{Kind: history.DeniedBy, Owner: "group", Label: "limit" + strconv.Itoa(random.IntN(3))}, history.Whole(1))
			}
			replicas[random.IntN(count)].Add(e.id, e.at, &e.Usage)
			ledger = append(ledger, e)
		}
		var flushes sync.WaitGroup
		for _, r := range replicas {
			flushes.Go(func() { _ = r.Flush(t.Context()) })
		}
		if flushes.Wait(); random.IntN(3) == 0 {
			network.release(t.Context())
		}
		// A write whose fate is unknown is given up after a day.
		for _, r := range replicas {
			for r.Flush(t.Context()) != nil && r.Failures.Load() < 10_000 {
				continue
			}
		}
	}
	network.release(t.Context())
	sweep()
	for _, r := range replicas {
		equal(t, "what is held or dropped", r.Held.Load()+r.Dropped.Load(), 0)
	}

	r, now := replicas[0], clock.Now()
	for step, oldest := range map[history.Step]time.Time{history.Day: {}, history.Hour: now.Truncate(time.Hour).Add(-7 * day)} {
		for _, id := range ids {
			want, got := map[string]*history.Usage{}, map[string]*history.Usage{}
			for _, e := range ledger {
				if e.id == id && !e.at.Before(oldest) {
					addTo(want, e.at.UTC().Truncate(time.Duration(step)*time.Hour).String(), &e.Usage)
				}
			}
			for _, period := range r.periods(id, step) {
				got[period.Start.String()] = &period.Usage
			}
			equal(t, fmt.Sprintf("%q by %d hours", id, step), describeAll(got), describeAll(want))
		}
	}
	hour := now.Truncate(time.Hour)
	for _, span := range [][2]time.Time{{{}, now}, {now.Add(-30 * day).Truncate(day), hour.Add(-53 * time.Hour)}, {hour.Add(-100 * time.Hour), hour.Add(-3 * time.Hour)}} {
		want := map[string]*history.Usage{}
		for _, e := range ledger {
			if start := e.at.Truncate(time.Hour); !start.Before(span[0]) && start.Before(span[1]) {
				addTo(want, e.id, &e.Usage)
			}
		}
		equal(t, fmt.Sprint("the totals of ", span), describeAll(r.totals(span[0], span[1])), describeAll(want))
	}
}

func addTo(sums map[string]*history.Usage, key string, u *history.Usage) {
	if sums[key] == nil {
		sums[key] = new(history.Usage)
	}
	sums[key].Add(u)
}

func describeAll(sums map[string]*history.Usage) (text string) {
	for _, key := range slices.Sorted(maps.Keys(sums)) {
		text += fmt.Sprintf("\n%q %s", key, describe(sums[key]))
	}
	return text
}

func TestAWriteInDoubtIsNotRepeatedAfterAnotherReplicasWrite(t *testing.T) {
	store, clock := inRedis(t, testenv.StartRedis(t).URL()), testenv.NewClock()
	network := &unreliable{Store: store, fate: always(replyLost)}
	a, b := newReplica(t, network, clock), newReplica(t, store, clock)
	for _, wait := range []time.Duration{time.Hour, history.WriteMemory} {
		network.fate = always(replyLost)
		a.Add("alice", clock.Now(), oneCall)
		equal(t, "the write failing", a.Flush(t.Context()) != nil, true)
		b.Add("alice", clock.Now(), oneCall)
		b.flush()
		clock.Advance(wait)
		network.fate = always(delivered)
		a.flush()
	}
	equal(t, "the calls", a.allowed("alice"), 4)
	equal(t, "what may have been lost", a.Dropped.Load(), 1)
}

func TestUsageIsHeldWhileRedisIsOutOfMemory(t *testing.T) {
	redis := testenv.StartRedis(t)
	r := newReplica(t, inRedis(t, redis.URL()), testenv.NewClock())
	redis.Do("config", "set", "maxmemory", 1)
	for range 3 {
		r.Add("alice", r.Now(), oneCall)
		equal(t, "the write failing", r.Flush(t.Context()) != nil, true)
	}
	redis.Do("config", "set", "maxmemory", 0)
	equal(t, "the calls", r.allowed("alice"), 3)
}

func TestQuantitiesAreExactAndNeverWrap(t *testing.T) {
	const one, most = config.One, config.MaxAmount
	cent := history.Product(1, one, one/100)
	for want, got := range map[string]history.Quantity{
		"2.5":                  history.Product(500, one, 5000),
		"0.75":                 history.Product(3_000_000, one/4, 1),
		"0.000001":             history.Product(1, one/2, 1),
		"0":                    history.Product(0, most, most),
		"-0.01":                cent.Negated(),
		"-1.99":                history.Whole(-2).Plus(cent),
		"5000000000000000.01":  history.Product(5000, one, most).Plus(cent),
		"1000000000000000000":  history.Product(1<<63, most, most).Plus(history.Product(1<<63, one, one)),
		"-1000000000000000000": history.Product(1<<63, 2*one, one).Negated().Plus(cent.Negated()),
	} {
		equal(t, "the quantity", got.String(), want)
	}
}
