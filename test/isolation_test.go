package test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// inBothLayouts starts the drop-in and then tollgate serve, failing calls that Redis
// does not decide. keyOf returns the Redis key of k=value.
func inBothLayouts(t *testing.T, test func(t *testing.T, start func(*testenv.Redis) *service, keyOf func(string) string)) {
	t.Parallel()
	t.Run("counters", func(t *testing.T) {
		test(t, func(redis *testenv.Redis) *service { return dropInWithRules(t, redis, threeAYear).start() },
			func(value string) string { return fmt.Sprint("d_k_", value, "_", thisYear()) })
	})
	t.Run("buckets", func(t *testing.T) {
		test(t, func(redis *testenv.Redis) *service {
			return serve(t, ruleList(t, yearly("k", 3)), "--redis-url", redis.URL(), "--on-store-error", "error")
		}, func(value string) string { return "tollgate:v1:{d|k=" + value + "}tb:315360000" })
	})
}

// othersWork makes calls on many keys among calls on a bad one, which must all fail.
func othersWork(t *testing.T, s *service, bad string) {
	t.Helper()
	inParallel(8, 400, func(i int) {
		if i%4 == 0 {
			for range 4 {
				if _, err := s.try(testenv.Call("d", "k="+bad)); err == nil {
					t.Error("a call on the bad key was decided")
				}
			}
		} else if _, err := s.try(testenv.Call("d", "k="+strconv.Itoa(i))); err != nil {
			t.Errorf("a call on another key failed: %v", err)
		}
	})
	logs(t, s, "Redis cannot count some keys")
	equal(t, "the calls that met an open breaker", s.metric("tollgate_store_errors_total", "breaker_open"), 0)
}

func TestAForeignValueFailsOnlyItsOwnLimit(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, start func(*testenv.Redis) *service, keyOf func(string) string) {
		redis, foreign := testenv.StartRedis(t), strings.Repeat("not ours", 8)
		redis.Do("set", keyOf("secret"), foreign)
		s := start(redis)
		othersWork(t, s, "secret")
		equal(t, "the foreign value", redis.Do("get", keyOf("secret")), foreign)
		equal(t, "a caller's value being logged", strings.Contains(s.Output(), "secret"), false)
		redis.Do("del", keyOf("secret"))
		equal(t, "the calls admitted once it is gone", s.count(5, "k=secret"), 3)
	})
}

func TestTheOtherLimitsOfACallStayInRedisBesideAForeignValue(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := serve(t, ruleList(t, yearly("k", 5), yearly("log", 2, "algorithm: sliding_log"), yearly("strict", 9, "on_store_error: error")), "--redis-url", redis.URL())
	redis.Do("set", "tollgate:v1:{d|log=1}sl:315360000", strings.Repeat("\xee", 56))
	redis.Do("set", "tollgate:v1:{d|strict=1}tb:315360000", strings.Repeat("x", 40))
	equal(t, "the calls admitted by the replica's own log", s.count(4, "k=1", "log=1"), 2)
	if _, err := s.try(testenv.Call("d", "k=1", "strict=1")); err == nil {
		t.Error("on_store_error: error did not fail the call")
	}
	equal(t, "what the sound limit has left", s.remaining("k=1"), 3)
}

func tenantOf(nodes []*testenv.Redis, key string) (slot, node int) {
	slot, _ = strconv.Atoi(nodes[0].Do("cluster", "keyslot", key))
	for (node+1)*16384/len(nodes) <= slot {
		node++
	}
	return slot, node
}

func TestAnUnassignedSlotFailsOnlyItsOwnKeys(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, start func(*testenv.Redis) *service, keyOf func(string) string) {
		nodes, bad := testenv.StartCluster(t, 3), "bad"
		taken := map[int]bool{}
		for i := range 400 {
			slot, _ := tenantOf(nodes, keyOf(strconv.Itoa(i)))
			taken[slot] = true
		}
		slot, _ := tenantOf(nodes, keyOf(bad))
		for ; taken[slot]; slot, _ = tenantOf(nodes, keyOf(bad)) {
			bad += "d"
		}
		for _, node := range nodes {
			node.Do("cluster", "delslots", slot)
		}
		othersWork(t, start(nodes[0]), bad)
	})
}

func TestARedirectHoldsUpNoOtherSlot(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, start func(*testenv.Redis) *service, keyOf func(string) string) {
		nodes := testenv.StartCluster(t, 2)
		slot, tenant := tenantOf(nodes, keyOf("moving"))
		from, to, s := nodes[tenant], nodes[1-tenant], start(nodes[0])
		var staying []string
		for i := range 40 {
			if _, node := tenantOf(nodes, keyOf(strconv.Itoa(i))); node == tenant {
				staying = append(staying, "k="+strconv.Itoa(i))
			}
			s.call("k=" + strconv.Itoa(i))
		}
		to.Do("cluster", "setslot", slot, "importing", from.Do("cluster", "myid"))
		from.Do("cluster", "setslot", slot, "migrating", to.Do("cluster", "myid"))

		// The redirected call cannot end until the others have.
		to.Signal(syscall.SIGSTOP)
		moved := make(chan int)
		go func() { moved <- s.count(5, "k=moving") }()
		testenv.Eventually(t, "it is redirected", func() bool { return strings.Contains(from.Do("info", "errorstats"), "errorstat_ASK") })
		for _, descriptor := range staying {
			equal(t, "the calls admitted on another slot", s.count(4, descriptor), 2)
		}
		to.Signal(syscall.SIGCONT)
		equal(t, "the calls admitted on the slot that moves", <-moved, 3)
	})
}

func TestMostCallsTimingOutIsReported(t *testing.T) {
	t.Parallel()
	r := startRelay(t, testenv.StartRedis(t).Addr)
	s := serve(t, ruleList(t, yearly("k", 1e9)), "--redis-url", "redis://"+r.addr)
	r.delay.Store(int64(100 * time.Millisecond))
	stop := keepDoing(t, 4, func() {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, _ = rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, testenv.Call("d", "k=1"))
	})
	testenv.Eventually(t, "the store is reported down", func() bool { return s.metric("tollgate_store_up") == 0 })
	logs(t, s, "most calls time out")
	stop()
	r.delay.Store(0)
	testenv.Eventually(t, "it is up again", func() bool { return s.count(10, "k=1") == 10 && s.metric("tollgate_store_up") == 1 })
}
