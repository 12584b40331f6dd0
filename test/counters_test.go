package test

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func counter(redis *testenv.Redis, entry string) string {
	return redis.Client.Get(context.Background(), fmt.Sprint("d_", entry, "_", thisYear())).Val()
}

func TestDropInSendsOnlyThePeersCommands(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	redis.Do("acl", "setuser", "limits", "on", ">p,w", "~d_*", "+incrby", "+expire", "+ping")
	redis.Do("config", "resetstat")
	s := dropInWithRules(t, redis, threeAYear, "REDIS_URL=redis://limits:p,w@"+redis.Addr, "LOG_LEVEL=debug").start()
	equal(t, "the calls admitted", s.count(2, "k=a")+s.count(4, "k=a", "k=b x0"), 3)
	testenv.Eventually(t, "it has checked on Redis again", func() bool { return redis.Calls("ping") >= 2 })
	s.stop()

	commands := map[string]bool{}
	for _, match := range regexp.MustCompile(`cmdstat_(\w+)`).FindAllStringSubmatch(redis.Do("info", "commandstats"), -1) {
		commands[match[1]] = true
	}
	equal(t, "the commands, with the test's own", fmt.Sprint(slices.Sorted(maps.Keys(commands))), "[auth config expire incrby info ping]")
	equal(t, "what was refused", redis.Do("acl", "log"), "[]")
	equal(t, "the counters", counter(redis, "k_a")+" "+counter(redis, "k_b"), "6 0")
	equal(t, "the password being logged", regexp.MustCompile(`p,w|limits:p|w@`).MatchString(s.Output()), false)
}

func TestDropInStillChargesTheLimitThatIsOver(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := dropInWithRules(t, redis, "- {key: tokens, rate_limit: {unit: year, requests_per_unit: 1000}}\n"+threeAYear,
		"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true").start()
	served := 0
	for range 20 {
		if s.count(1, "tokens=a x0") == 1 {
			served++
			s.call("tokens=a x600")
		}
	}
	equal(t, "the calls served", served, 2)
	equal(t, "the calls admitted", s.count(5, "k=a", "tokens=b"), 3)
	equal(t, "the counters", counter(redis, "k_a")+" "+counter(redis, "tokens_b"), "5 3")
}

func TestCountersChargedOnlyWhenAdmittedNeverOverAdmit(t *testing.T) {
	t.Parallel()
	for name, redis := range map[string]*testenv.Redis{"one server": testenv.StartRedis(t), "a cluster": testenv.StartCluster(t, 3)[0]} {
		rules := threeAYear + "- {key: all, rate_limit: {unit: year, requests_per_unit: 100}}\n" + yearly("bucket", 150, "burst: 150")
		var replicas []*service
		for range 2 {
			replicas = append(replicas, dropInWithRules(t, redis, rules, "TOLLGATE_CHARGE=admitted").start())
		}
		var admitted atomic.Int64
		inParallel(32, 600, func(i int) {
			admitted.Add(int64(replicas[i%2].count(1, "all=1", "k="+strconv.Itoa(i%60), "bucket=1")))
		})
		s, passed := replicas[0], int(admitted.Load())
		testenv.Eventually(t, "denials are forgotten", func() bool { return s.remaining("all=1") == 100-passed })
		equal(t, name+": what the token bucket has left", s.remaining("bucket=1"), 150-passed)
		equal(t, name+": some having passed", passed > 50, true)

		inParallel(16, 64, func(i int) { replicas[i%2].call("all=1 -7") })
		testenv.Eventually(t, "the refunds show", func() bool { return s.remaining("all=1") == 100 })
		equal(t, name+": the calls admitted after too many refunds", s.count(120, "all=1"), 100)
	}
}

func TestDropInTakesASentinelsPasswordFromItsURL(t *testing.T) {
	t.Parallel()
	master := testenv.StartRedis(t)
	sentinel := testenv.StartSentinel(t, master)
	sentinel.Do("acl", "setuser", "default", "resetpass", ">p,w")
	s := dropInWithRules(t, master, threeAYear, "REDIS_TYPE=sentinel", "REDIS_URL=main,redis://:p,w@"+sentinel.Addr).start()
	equal(t, "the calls admitted", s.count(5, "k=a"), 3)
}

func TestACounterWhoseExpireWasCutOffStillGetsOne(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	r := startRelay(t, redis.Addr)
	s := dropInWithRules(t, redis, threeAYear, "REDIS_URL="+r.addr).start()
	r.cutAt.Store(new("expire"))
	if _, err := s.try(testenv.Call("d", "k=a")); err == nil {
		t.Fatal("the connection was not cut")
	}
	testenv.Eventually(t, "the count lands", func() bool { return counter(redis, "k_a") == "1" })
	s.call("k=b")
	equal(t, "the counter having a TTL", redis.Client.TTL(t.Context(), fmt.Sprint("d_k_a_", thisYear())).Val() > 0, true)
}
