package test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A fleet is two replicas under load, with a rule for each on_store_error.
type fleet struct {
	*testing.T
	replicas [2]*service
	fresh    int
	stopLoad func()
}

func startFleet(t *testing.T, url string) *fleet {
	rules := ruleList(t, yearly("local", 1e9), yearly("allow", 1e9, "on_store_error: allow"),
		yearly("deny", 1e9, "on_store_error: deny"), yearly("error", 1e9, "on_store_error: error"),
		yearly("small", 10), yearly("shared", 10, "on_store_error: error"))
	f := &fleet{T: t}
	for i := range f.replicas {
		f.replicas[i] = serve(t, rules, "--redis-url", url, "--store-timeout", "250ms")
	}
	f.stopLoad = keepDoing(t, 8, f.callAtRandom)
	return f
}

// callAtRandom accepts the answer from Redis or from the rule's policy, and no other.
func (f *fleet) callAtRandom() {
	policy := []string{"local", "allow", "deny", "error"}[rand.IntN(4)]
	response, err := f.replicas[rand.IntN(2)].try(testenv.Call("d", policy+"="+strconv.Itoa(rand.IntN(500))))
	byPolicy := policy == "error" && status.Code(err) == codes.Unavailable ||
		policy == "deny" && response.GetDynamicMetadata().GetFields()["reason"].GetStringValue() == "on_store_error"
	if !passed(response) && !byPolicy {
		f.Errorf("a call under %s got %v, %v", policy, response, err)
	}
	time.Sleep(5 * time.Millisecond) // leaves the machine to the other tests
}

// sharesCounting waits until the replicas again enforce one limit between them,
// on keys that fall on every shard.
func (f *fleet) sharesCounting() {
	f.Helper()
	testenv.Eventually(f, "counting is shared", func() bool {
		for range 12 {
			f.fresh++
			key := "shared=" + strconv.Itoa(f.fresh)
			first, err1 := f.replicas[0].try(testenv.Call("d", key+" x6"))
			second, err2 := f.replicas[1].try(testenv.Call("d", key+" x6"))
			if err1 != nil || err2 != nil || !passed(first) || passed(second) {
				return false
			}
		}
		return true
	})
}

// ridesOut waits for the breakers to open, and checks what callers then see.
func (f *fleet) ridesOut() {
	f.Helper()
	for _, s := range f.replicas {
		s.await(s.metric("tollgate_store_errors_total", "breaker_open")+20, "tollgate_store_errors_total", "breaker_open")
		equal(f, "store_up", s.metric("tollgate_store_up"), 0)
		equal(f, "readiness", get(f, "http://"+s.http+"/healthcheck").status, 200)
		equal(f, "liveness", get(f, "http://"+s.http+"/livez").status, 200)
	}
	f.staysBounded()
}

func (f *fleet) staysBounded() {
	f.Helper()
	for _, s := range f.replicas {
		if goroutines, heap := s.metric("go_goroutines"), s.metric("go_memstats_heap_inuse_bytes"); goroutines > 400 || heap > 100<<20 {
			f.Errorf("a replica has %v goroutines and a heap of %v bytes", goroutines, heap)
		}
	}
}

func TestOneRedisFailsInEveryWay(t *testing.T) {
	t.Parallel()
	redis, other := testenv.StartRedis(t), testenv.StartRedis(t)
	f := startFleet(t, redis.URL())
	for _, failure := range []struct {
		name          string
		begin, repair func()
	}{
		{"frozen", func() { redis.Signal(syscall.SIGSTOP) }, func() { redis.Signal(syscall.SIGCONT) }},
		{"out of memory", func() { redis.Do("config", "set", "maxmemory", 1) }, func() { redis.Do("config", "set", "maxmemory", 0) }},
		{"demoted", func() { redis.Do("replicaof", "127.0.0.1", testenv.Port(other.Addr)) }, func() { redis.Do("replicaof", "no", "one") }},
		{"killed and restarted empty", func() { redis.Kill() }, redis.Restart},
	} {
		t.Log(failure.name)
		f.sharesCounting()
		for _, s := range f.replicas {
			s.await(2, "tollgate_replicas")
		}
		failure.begin()
		f.ridesOut()

		s, key := f.replicas[0], strings.Fields(failure.name)[0]
		equal(t, "a replica's share", s.count(10, "small="+key), 5)
		equal(t, "allow", s.count(3, "allow=1"), 3)
		equal(t, "deny", s.count(3, "deny=1"), 0)
		equal(t, "error", send(t, http.MethodPost, "http://"+s.http+"/json", `{"domain": "d", "descriptors": [{"entries": [{"key": "error"}]}]}`).status, 503)
		failure.repair()
	}
	f.sharesCounting()
	redis.Do("script", "flush")
	f.sharesCounting()
	f.staysBounded()
}

func TestFrozenRedisIsAnsweredWithinTheCallersDeadline(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := serve(t, ruleList(t, yearly("k", 5)), "--redis-url", redis.URL(), "--store-timeout", "1h")
	s.call("k=1")
	redis.Signal(syscall.SIGSTOP)
	// The store would wait an hour, so only the deadline can prompt an answer.
	testenv.Eventually(t, "a call is answered", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		response, _ := rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, testenv.Call("d", "k=1 x0"))
		return passed(response)
	})
	equal(t, "store_up", s.metric("tollgate_store_up"), 1)
}

func TestStartsBeforeRedisAndFindsItIsACluster(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 3)
	nodes[0].Kill()
	f := startFleet(t, nodes[0].URL())
	equal(t, "the calls admitted without Redis", f.replicas[0].count(12, "small=1"), 10)
	nodes[0].Restart()
	f.sharesCounting()
	contains(t, f.replicas[0].Output(), "Redis is a cluster node")
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	master := testenv.StartRedis(t)
	replica := testenv.StartReplica(t, master)
	var sentinels []*testenv.Redis
	var addrs []string
	for range 3 {
		sentinel := testenv.StartSentinel(t, master)
		sentinels, addrs = append(sentinels, sentinel), append(addrs, sentinel.Addr)
	}
	f := startFleet(t, "redis://"+strings.Join(addrs, ",")+"?master_name=main")
	f.sharesCounting()
	for _, sentinel := range sentinels {
		testenv.Eventually(t, "the sentinels know each other", func() bool {
			return strings.Contains(sentinel.Do("info", "sentinel"), "slaves=1,sentinels=3")
		})
	}
	testenv.Eventually(t, "a charge lands", func() bool {
		response, _ := f.replicas[0].try(testenv.Call("d", "shared=kept x10"))
		return response != nil && !passed(response)
	})
	testenv.Eventually(t, "it is replicated", func() bool { return replica.Do("keys", "*kept*") != "[]" })

	master.Kill()
	f.sharesCounting()
	contains(t, replica.Do("info", "replication"), "role:master")
	equal(t, "what is left after the failover", f.replicas[1].remaining("small=kept")+f.replicas[1].count(1, "shared=kept"), 10)
	f.staysBounded()
}

func TestClusterSpreadsLoadAndNeverOverAdmits(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 3)
	s := serve(t, ruleList(t, yearly("group", 100), yearly("user", 3),
		"- {key: two, rate_limits: [{unit: day, requests_per_unit: 9}, {unit: week, requests_per_unit: 9}]}\n"), "--redis-url", nodes[1].URL())

	s.call("two=1")
	slots := map[string]int{}
	for _, node := range nodes {
		for _, key := range node.Client.Keys(t.Context(), "*two=1*").Val() {
			slots[node.Do("cluster", "keyslot", key)]++
		}
	}
	equal(t, "the keys of one descriptor by slot", fmt.Sprint(len(slots), strings.HasSuffix(fmt.Sprint(slots), ":2]")), "1 true")

	equal(t, "the calls across slots admitted", s.count(5, "group=a", "user=a"), 3)
	equal(t, "what the group has left", s.remaining("group=a"), 97)

	var admitted atomic.Int64
	inParallel(32, 600, func(i int) { admitted.Add(int64(s.count(1, "group=b", "user="+strconv.Itoa(i%60)))) })
	equal(t, "the calls admitted, with what is left", int(admitted.Load())+s.count(100, "group=b"), 100)
	for _, node := range nodes {
		if keys := node.Client.DBSize(t.Context()).Val(); keys < 5 {
			t.Errorf("a shard has only %d keys", keys)
		}
	}
}

func TestClusterReshardsAndLosesAShard(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 3)
	f := startFleet(t, "redis://"+nodes[0].Addr+","+nodes[1].Addr)
	f.sharesCounting()

	from, to := nodes[0], nodes[1]
	fromID, toID := from.Do("cluster", "myid"), to.Do("cluster", "myid")
	slots := map[string]bool{}
	for _, key := range from.Client.Keys(t.Context(), "*").Val() {
		slots[from.Do("cluster", "keyslot", key)] = true
	}
	for slot := range slots {
		to.Do("cluster", "setslot", slot, "importing", fromID)
		from.Do("cluster", "setslot", slot, "migrating", toID)
		number, _ := strconv.Atoi(slot)
		for _, key := range from.Client.ClusterGetKeysInSlot(t.Context(), number, 100).Val() {
			from.Do("migrate", "127.0.0.1", testenv.Port(to.Addr), key, 0, 5000)
		}
		for _, node := range []*testenv.Redis{to, from, nodes[2]} {
			node.Do("cluster", "setslot", slot, "node", toID)
		}
	}
	spent := f.fresh
	f.sharesCounting()
	for i := spent - 11; i <= spent; i++ {
		equal(t, "what a moved bucket has left", f.replicas[0].remaining("shared="+strconv.Itoa(i)), 4)
	}

	nodes[2].Signal(syscall.SIGSTOP)
	f.ridesOut()
	decided := 0
	for i := range 60 {
		if _, err := f.replicas[0].try(testenv.Call("d", "error="+strconv.Itoa(i))); err == nil {
			decided++
		}
	}
	if decided == 0 || decided == 60 {
		t.Errorf("with one shard of three frozen, Redis decided %d calls of 60", decided)
	}
	nodes[2].Signal(syscall.SIGCONT)
	f.sharesCounting()
}

func TestALostReplyIsNeverChargedTwice(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *relay{
		"single": func(t *testing.T) *relay { return startRelay(t, testenv.StartRedis(t).Addr) },
		"cluster": func(t *testing.T) *relay {
			node := testenv.StartCluster(t, 1)[0]
			r := startRelay(t, node.Addr)
			node.Do("config", "set", "cluster-announce-ip", "127.0.0.1", "cluster-announce-port", testenv.Port(r.addr))
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t)
			s := serve(t, ruleList(t, yearly("k", 1000, "on_store_error: error")), "--redis-url", "redis://"+r.addr)
			var sent, answered [8]atomic.Int64
			inParallel(8, 800, func(i int) {
				if i%40 == 39 {
					r.drop.Store(1)
				}
				sent[i%8].Add(1)
				if _, err := s.try(testenv.Call("d", "k="+strconv.Itoa(i%8))); err == nil {
					answered[i%8].Add(1)
				}
			})
			r.drop.Store(0)
			s.await(1, "tollgate_store_up")
			var lost int64
			for i := range sent {
				charged := int64(1000 - s.remaining("k="+strconv.Itoa(i)))
				if lost += charged - answered[i].Load(); charged > sent[i].Load() || charged < answered[i].Load() {
					t.Errorf("%d calls were sent, %d answered and %d charged", sent[i].Load(), answered[i].Load(), charged)
				}
			}
			if lost == 0 {
				t.Error("no reply was lost, or its call was sent again")
			}
		})
	}
}

func TestRedialsWhenItsAddressLeadsToANewMaster(t *testing.T) {
	t.Parallel()
	old, promoted := testenv.StartRedis(t), testenv.StartRedis(t)
	r := startRelay(t, old.Addr)
	f := startFleet(t, "redis://"+r.addr)
	f.sharesCounting()
	r.target.Store(&promoted.Addr)
	old.Do("replicaof", "127.0.0.1", testenv.Port(promoted.Addr))
	f.sharesCounting()
}
