package redis

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func open(t testing.TB, options Options) *Store {
	t.Helper()
	options.Log = slog.New(slog.DiscardHandler)
	if options.Timeout == 0 {
		options.Timeout = time.Minute
	}
	store, err := Open(options)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// yearly holds 100 tokens and regains too few to matter in a test.
var yearly = &backend.Shape{Capacity: 100, Price: 1, Period: 3e13, Gain: 1, Every: 3e11}

func take(store backend.Store, key string, cost int64) (backend.Result, error) {
	results := make([]backend.Result, 1)
	err := store.Take(time.Time{}, []backend.Request{{Key: []byte(key), Shape: yearly, Cost: cost}}, results)
	return results[0], err
}

// magnitude returns a number up to most, as likely to be small as large.
func magnitude(random *rand.Rand, most int64) int64 {
	return 1 + random.Int64N(max(most>>random.IntN(50), 1))
}

func randomShape(random *rand.Rand, algorithm backend.Algorithm, period int64) *backend.Shape {
	s := &backend.Shape{
		Algorithm: algorithm, Period: period, Capacity: backend.MaxCapacity, Price: 1e15 / float64(1+random.IntN(1000)),
		Gain: magnitude(random, backend.MaxFactor), Every: magnitude(random, backend.MaxFactor),
	}
	if random.IntN(4) == 0 {
		s.Capacity = magnitude(random, backend.MaxCapacity)
	}
	if algorithm == backend.TokenBucket && random.IntN(2) == 0 {
		s.Stepped, s.Spent = random.IntN(2) == 0, random.Int64N(s.Capacity+1)
	}
	return s
}

// This goes where rules rarely do: awkward fractions, limits that change under a
// bucket, undone charges, and one key twice in a call.
func TestLuaAndGoAgreeToTheToken(t *testing.T) {
	clock := testenv.NewClock()
	remote := open(t, Options{URL: testenv.StartRedis(t).URL(), Clock: clock.Now})
	for seed := range uint64(50) {
		random, local := rand.New(rand.NewPCG(seed, 1)), memory.New(1000, clock.Now)
		var shapes [5]*backend.Shape
		var readings [5]backend.Reading
		period := 1e6 * (1 + random.Int64N(100))
		for step := range 200 {
			clock.Advance(time.Duration(magnitude(random, 1<<49)%(period/4)) * time.Microsecond)
			requests, keys := make([]backend.Request, 1+random.IntN(4)), []int{}
			for i := range requests {
				key := random.IntN(len(shapes))
				if shapes[key] == nil || random.IntN(8) == 0 {
					shapes[key] = randomShape(random, backend.Algorithm(key), period)
				}
				r := backend.Request{
					Key: fmt.Appendf(nil, "{%d}%d", seed, key), Shape: shapes[key], Cost: random.Int64N(shapes[key].Capacity/3 + 2),
					Always: random.IntN(5) == 0, Advisory: random.IntN(6) == 0, MaxDelay: time.Duration(magnitude(random, 1<<50)),
				}
				switch n := random.IntN(20); {
				case n < 5:
					r.Op = backend.Op(n)
				case n == 5 || n == 11:
					r.Op, r.Undoes = backend.Refund, readings[key]
				case n == 6:
					r.Cost = magnitude(random, backend.MaxTokens)
				case n == 7:
					r.Always, r.Undoes = true, readings[key]
				case n == 12 || n == 13:
					r.Op = []backend.Op{backend.Take, backend.Take, backend.Refund}[random.IntN(3)]
					r.Always, r.Cost, r.Excess = true, backend.MaxTokens, random.Int64N(124*backend.MaxCapacity)>>random.IntN(8)
					r.Overdraft = random.Int64N(130 * r.Shape.Capacity)
				case n < 11:
					r.Quota = uint16(1 + i/2)
				}
				requests[i], keys = r, append(keys, key)
			}
			want, got := make([]backend.Result, len(requests)), make([]backend.Result, len(requests))
			testenv.Must(t, errors.Join(local.Take(time.Time{}, requests, want), remote.Take(time.Time{}, requests, got)))
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, step %d: %+v\nLua: %+v\nGo:  %+v", seed, step, requests, got, want)
			}
			for i, key := range keys {
				readings[key] = want[i].Reading
			}
		}
	}
}

func TestFullLogMergesItsNewestEntries(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	shape := &backend.Shape{Algorithm: backend.SlidingLog, Capacity: 1e6, Price: 1, Period: 1e9}
	requests := slices.Repeat([]backend.Request{{Key: []byte("{a}"), Shape: shape, Cost: 1}}, backend.MaxLogEntries+50)
	for _, store := range []backend.Store{memory.New(1e6, clock.Now), open(t, Options{URL: server.URL(), Clock: clock.Now})} {
		results := make([]backend.Result, len(requests))
		testenv.Must(t, store.Take(time.Time{}, requests, results))
		if used := results[len(results)-1].Used; used != int64(len(requests)) {
			t.Errorf("%T counts %d of %d", store, used, len(requests))
		}
	}
	if size := server.Do("strlen", storage.KeyPrefix+"{a}"); size != "160040" {
		t.Errorf("the log takes %s bytes", size)
	}
}

func TestUsesRedisClockAndGivesEveryKeyATTL(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	before := server.Calls("time")
	result, err := take(store, "{a}", 1)
	testenv.Must(t, err)
	if server.Calls("time") == before || time.Since(time.UnixMicro(result.At)).Abs() > time.Hour {
		t.Errorf("the call was decided at %v, not by TIME", time.UnixMicro(result.At))
	}
	keys := server.Client.Keys(t.Context(), "*").Val()
	for _, key := range keys {
		if ttl := server.Client.PTTL(t.Context(), key).Val(); !strings.HasPrefix(key, "tollgate:v1:") || ttl <= 0 {
			t.Errorf("the key %q has the TTL %v", key, ttl)
		}
	}
	if !slices.Contains(keys, "tollgate:v1:{a}") {
		t.Errorf("the keys are %q", keys)
	}
}

func TestReadsVersion1Buckets(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	now := clock.Now().UnixMicro()
	server.Do("set", "tollgate:v1:{a}", appendNumbers(nil, 40, now, 0, 1, now+1e9))
	if result, err := take(open(t, Options{URL: server.URL(), Clock: clock.Now}), "{a}", 2); result.Used != 42 {
		t.Errorf("got %+v, %v; want 42 used", result, err)
	}
}

func TestRecoversFromScriptFlushWithoutChargingTwice(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	for want := range int64(3) {
		server.Do("script", "flush")
		if result, err := take(store, "{a}", 1); err != nil || result.Used != want+1 {
			t.Fatalf("got %+v, %v; want %d used", result, err, want+1)
		}
	}
}

func (s *Store) queuedRequests() (queued int64) {
	s.lanes.mu.RLock()
	defer s.lanes.mu.RUnlock()
	for _, l := range s.lanes.byName {
		queued += l.queued.Load()
	}
	return queued
}

// stall freezes Redis with one script in flight, so that later calls queue.
func stall(t *testing.T, server *testenv.Redis, store *Store) {
	_, err := take(store, "{warm}", 1)
	testenv.Must(t, err)
	server.Signal(syscall.SIGSTOP)
	testenv.Eventually(t, "a script is stuck", func() bool {
		requests := []backend.Request{{Key: []byte("{warm}"), Shape: yearly, Always: true}}
		return store.Take(time.Now().Add(50*time.Millisecond), requests, make([]backend.Result, 1)) != nil && store.queuedRequests() == 0
	})
}

func TestWaitingCallsShareOneScriptAndAHotKeyIsWrittenOnce(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	surveyed := server.Calls("setex")
	stall(t, server, store)
	var calls sync.WaitGroup
	var passed atomic.Int64
	for range 300 {
		calls.Go(func() {
			if result, err := take(store, "{hot}", 1); err == nil && !result.Denied {
				passed.Add(1)
			}
		})
	}
	testenv.Eventually(t, "all are queued", func() bool { return store.queuedRequests() == 300 })
	server.Signal(syscall.SIGCONT)
	calls.Wait()
	// The other reads are the two calls of stall, one of which wrote.
	if reads, writes := server.Calls("mget"), server.Calls("setex")-surveyed; passed.Load() != 100 || reads > 5 || writes != 2 {
		t.Errorf("%d passed, with %d reads and %d writes", passed.Load(), reads, writes)
	}
}

func TestQueueIsBoundedAndKeepsChargesWhoseCallerLeft(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	stall(t, server, store)
	leave := func(request backend.Request) error {
		return store.Take(time.Now(), []backend.Request{request}, make([]backend.Result, 1))
	}
	_ = leave(backend.Request{Key: []byte("{a}"), Shape: yearly, Cost: 7, Always: true})
	causes := map[string]int{}
	for range maxQueued + 9 {
		causes[Cause(leave(backend.Request{Key: []byte("{a}"), Shape: yearly, Cost: 1}))]++
	}
	if causes["timeout"] != maxQueued-1 || causes["overloaded"] != 10 {
		t.Errorf("the calls failed with %v", causes)
	}

	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "the queue drains", func() bool { return store.queuedRequests() == 0 })
	if result, err := take(store, "{a}", 0); result.Used != 7 || !store.Healthy() {
		t.Errorf("got %+v, %v, healthy %v; want only the post-paid 7, and no open breaker", result, err, store.Healthy())
	}
}

func TestBreakerOpensOnRealFailuresAndClosesByItself(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL(), Timeout: 50 * time.Millisecond})
	server.Signal(syscall.SIGSTOP)
	testenv.Eventually(t, "the breaker opens", func() bool {
		_, err := take(store, "{a}", 0)
		return Cause(err) == "breaker_open"
	})
	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "it closes with no call to prompt it", store.Healthy)
}

func TestAFloodOfDenialsIsRememberedBriefly(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	options := Options{URL: server.URL(), Clock: clock.Now, RememberDenials: 150 * time.Millisecond}
	store, other := open(t, options), open(t, options)
	ask := func(s *Store, requests ...backend.Request) bool {
		results := make([]backend.Result, len(requests))
		testenv.Must(t, s.Take(time.Time{}, requests, results))
		return backend.Admits(requests, results)
	}
	expect := func(what string, want bool, requests ...backend.Request) {
		t.Helper()
		if ask(store, requests...) != want {
			t.Errorf("%s: admitted is %v", what, !want)
		}
	}
	all := backend.Request{Key: []byte("{a}"), Shape: yearly, Cost: 100}
	refund, half, raised := all, all, all
	refund.Op, half.Cost = backend.Refund, 50
	raised.Shape, raised.Cost = &backend.Shape{Capacity: 100, Price: 0.5, Period: yearly.Period, Gain: 1, Every: yearly.Every}, 50

	expect("the first", true, all)
	before := server.Calls("mget")
	for range 1000 {
		expect("the flood", false, all)
	}
	if reads := server.Calls("mget") - before; reads != 1 {
		t.Errorf("the flood made %d reads", reads)
	}
	ask(store, refund)
	expect("after a refund here", true, all)
	expect("spent again", false, all)
	ask(other, refund)
	clock.Advance(150 * time.Millisecond)
	expect("after a refund elsewhere", true, half)
	expect("two that do not fit together", false, half, half)
	expect("one of them", true, half)
	expect("spent once more", false, half)
	expect("under a raised limit", true, raised)

	fast := backend.Request{Key: []byte("{b}"), Shape: &backend.Shape{Capacity: 1, Price: 1, Period: 1e4, Gain: 1, Every: 1e4}, Cost: 1}
	expect("a fast bucket", true, fast)
	expect("spent", false, fast)
	clock.Advance(10 * time.Millisecond)
	expect("as soon as it has refilled", true, fast)
}

func TestCountsTheReplicasOfItsScope(t *testing.T) {
	server := testenv.StartRedis(t)
	var got []int
	for _, scope := range []string{"", "", "staging", "a@staging", "staging"} {
		got = append(got, open(t, Options{URL: server.URL(), Scope: scope}).Replicas())
	}
	server.Do("zadd", replicasKey, time.Now().Add(time.Hour).UnixMilli(), "FIRSTRELEASE")
	if got = append(got, open(t, Options{URL: server.URL(), Scope: "staging"}).Replicas()); !slices.Equal(got, []int{1, 2, 1, 1, 2, 4}) {
		t.Errorf("the replicas see %v", got)
	}
}

func TestURLs(t *testing.T) {
	for url, want := range map[string]string{
		"redis://host":                                  "[host:6379] 0 : ",
		"rediss://me:p%2Fw@[::1]:7000/3":                "[[::1]:7000] 3 me:p/w ",
		"redis://:p@ss@a:1,b:2?addr=c":                  "[a:1 b:2 c:6379] 0 :p@ss ",
		"redis://a,b/1?master_name=m":                   "[a:26379 b:26379] 1 : m",
		"unix://:pw@/run/redis.sock?db=2":               "[/run/redis.sock] 2 :pw ",
		"host:6379":                                     "error",
		"redis://":                                      "error",
		"redis://:hunter2/x@host":                       "error",
		"redis://:hunter2%@host":                        "error",
		"redis://:hunter2#@host":                        "error",
		"redis://:hunter2?@host":                        "error",
		"redis://host?sentinel_password=a&hunter2=oops": "error",
	} {
		got := "error"
		if e, err := parseURL(url); err == nil {
			got = fmt.Sprintf("%v %d %s:%s %s", e.Addrs, e.DB, e.Username, e.Password, e.MasterName)
		} else if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the error for %s shows the password: %v", url, err)
		}
		if got != want {
			t.Errorf("%s gave %q, want %q", url, got, want)
		}
	}
}

func FuzzURL(f *testing.F) {
	f.Add("rediss://me:pw@a:1,b/3?master_name=m&sharded=true")
	f.Add("unix:///run/redis.sock")
	f.Fuzz(func(t *testing.T, url string) {
		if e, err := parseURL(url); err == nil && (len(e.Addrs) == 0 || e.DB < 0) {
			t.Errorf("%q gave %+v", url, e)
		}
	})
}
