package history_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const consumers = 100_000

func consumerIDs() []string {
	ids := make([]string, consumers)
	for i := range ids {
		ids[i] = fmt.Sprintf("customer-%07d", i)
	}
	return ids
}

func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func redisInfo(redis *testenv.Redis, name string) float64 {
	value, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + `:([\d.]+)`).FindStringSubmatch(redis.Do("info"))[1], 64)
	return value
}

// BenchmarkRound is one interval's work for 100,000 consumers: ten calls of each, and
// the write. It reports CPU, which a busy machine disturbs less than it does time.
func BenchmarkRound(b *testing.B) {
	round := func(b *testing.B, store history.Store, clock *testenv.Clock, redisCPU func() float64) {
		r, ids := newReplica(b, store, clock), consumerIDs()
		for _, id := range ids {
			r.Add(id, clock.Now(), oneCall)
		}
		r.flush()
		var counting, writing time.Duration
		redisBefore := redisCPU()
		for b.Loop() {
			start, now := ownCPU(), clock.Now()
			var id []byte
			for range 10 * consumers {
				id = strconv.AppendInt(append(id[:0], "customer-"...), int64(1e7+rand.IntN(consumers)), 10)
				r.Add(string(append(id[:9], id[10:]...)), now, oneCall)
			}
			counted := ownCPU()
			r.flush()
			counting, writing = counting+counted-start, writing+ownCPU()-counted
		}
		b.ReportMetric(float64(counting)/float64(10*consumers*b.N), "ns/call")
		b.ReportMetric(float64(writing)/float64(consumers*b.N), "ns/row")
		b.ReportMetric((redisCPU()-redisBefore)*1e9/float64(consumers*b.N), "redis-ns/row")
	}
	clock, none := testenv.NewClock(), func() float64 { return 0 }
	b.Run("memory", func(b *testing.B) { round(b, history.NewMemory(1<<30, clock.Now), clock, none) })
	b.Run("file", func(b *testing.B) {
		file, _ := inFile(b, clock)
		round(b, file, clock, none)
	})
	b.Run("redis", func(b *testing.B) {
		redis := testenv.StartRedis(b)
		round(b, inRedis(b, redis.URL()), clock, func() float64 { return redisInfo(redis, "used_cpu_sys") + redisInfo(redis, "used_cpu_user") })
		b.Log(regexp.MustCompile(`cmdstat_(evalsha|hmget|hset):.*`).FindAllString(redis.Do("info", "commandstats"), -1))
	})
}

// A habit is when each consumer is active, counting back from now.
type habit struct {
	name        string
	days, hours int // each of so many days, and each of so many hours
	meter       bool
}

// BenchmarkFootprint measures the bytes that each of 100,000 consumers takes.
func BenchmarkFootprint(b *testing.B) {
	for _, h := range []habit{{"one-hour", 0, 1, false}, {"always", 400, 168, false}, {"always-with-meter", 400, 168, true}} {
		b.Run(h.name+"/redis", func(b *testing.B) {
			redis := testenv.StartRedis(b)
			store := inRedis(b, redis.URL())
			h.measure(b, store, func() float64 { return redisInfo(redis, "used_memory") })
		})
		b.Run(h.name+"/file", func(b *testing.B) {
			file, path := inFile(b, testenv.NewClock())
			h.measure(b, file, func() float64 {
				// Not its length, since the file is extended ahead of need.
				var stat syscall.Stat_t
				_ = syscall.Stat(path, &stat)
				return float64(stat.Blocks * 512)
			})
		})
	}
}

// measure writes 100 to 1,000 calls an hour, with denials in one period of ten, and
// on the meter about 500 units a call. Each consumer stays on one plan, and in one group.
func (h habit) measure(b *testing.B, store history.Store, size func() float64) {
	clock, random := testenv.NewClock(), rand.New(rand.NewPCG(1, 2))
	clock.Advance(12 * time.Hour)
	r, before := newReplica(b, everyShard{store}, clock), size()
	var u history.Usage
	add := func(id string, ago time.Duration, hours int64) {
		u.Reset()
		u.Allowed = hours * (100 + random.Int64N(900))
		if u.Requests = history.Whole(u.Allowed); random.IntN(10) == 0 {
			u.Denied = 1 + random.Int64N(500)
			u.Count(history.Name{Kind: history.DeniedBy, Label: "daily"}, history.Whole(u.Denied))
		}
		if h.meter {
			u.Count(tokens, history.Whole(u.Allowed*(400+random.Int64N(200))))
			u.Count(history.Name{Kind: history.Estimated, Label: "tokens"}, history.Product(uint64(u.Allowed), config.One, 500*config.One))
		}
		at := clock.Now().Add(-ago)
		r.AddUnder(subscriptionAt(at, "business", "acme-inc"), id, at, &u)
	}
	const perShard = (consumers + history.Shards - 1) / history.Shards
	for i, found := 0, 0; found < perShard; i++ {
		id := fmt.Sprintf("customer-%07d", i)
		if history.ShardOf(id) != 0 {
			continue
		}
		for ago := h.days; ago > h.hours/24; ago-- {
			add(id, time.Duration(ago)*day, 24)
		}
		for ago := range h.hours {
			add(id, time.Duration(ago)*time.Hour, 1)
		}
		found++
	}
	r.flush()
	equal(b, "what was dropped or pooled", r.Dropped.Load()+r.Pooled.Load(), 0)
	b.ReportMetric((size()-before)/(perShard*history.Shards), "B/consumer")
}

// everyShard repeats each write in all the shards, which spares working out 57 million periods.
type everyShard struct{ history.Store }

func (s everyShard) Write(ctx context.Context, w *history.Write) error {
	var writes errgroup.Group
	for shard := range history.Shards {
		copied := *w
		copied.Volume.Shard = shard
		writes.Go(func() error { return s.Store.Write(ctx, &copied) })
	}
	return writes.Wait()
}
