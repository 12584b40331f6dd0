package test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// behindEachProxy gives a test the address of a proxy, and the servers behind it.
func behindEachProxy(t *testing.T, test func(t *testing.T, proxy *testenv.Redis, servers []*testenv.Redis)) {
	t.Parallel()
	for _, name := range []string{"twemproxy", "twemproxy with tags", "Envoy", "Envoy over a cluster"} {
		t.Run(name, func(t *testing.T) {
			var servers []*testenv.Redis
			cluster, proxy := strings.HasSuffix(name, "cluster"), new(testenv.Redis)
			if cluster {
				servers = testenv.StartCluster(t, 3)
			} else {
				servers = testenv.StartServers(t, 3)
			}
			if strings.HasPrefix(name, "Envoy") {
				proxy.Addr = testenv.StartEnvoyRedisProxy(t, servers, cluster)
			} else {
				proxy.Addr = testenv.StartTwemproxy(t, servers, strings.HasSuffix(name, "tags"))
			}
			test(t, proxy, servers)
		})
	}
}

// admitsThreeOfEach meets each key beside many others, so that it would be counted on
// several servers if it were routed by its neighbour.
func admitsThreeOfEach(t *testing.T, s *service) {
	t.Helper()
	for key := range 4 {
		admitted := 0
		for other := range 12 {
			admitted += s.count(1, fmt.Sprintf("j=%d-%d", key, other), "k="+strconv.Itoa(key))
		}
		equal(t, "the calls admitted", admitted, 3)
	}
}

// survivesADeadServer checks that the keys which one dead server does not hold all still work.
func survivesADeadServer(t *testing.T, s *service, dead *testenv.Redis) {
	t.Helper()
	var live, lost []string
	for i := range 40 {
		descriptor := fmt.Sprintf("j=key%dend", i)
		if s.call(descriptor); len(dead.Client.Keys(t.Context(), "*"+descriptor[2:]+"*").Val()) > 0 {
			lost = append(lost, descriptor)
		} else {
			live = append(live, descriptor)
		}
	}
	dead.Kill()
	for _, descriptor := range live {
		for _, gone := range lost[:4] {
			if _, err := s.try(testenv.Call("d", gone)); err == nil {
				t.Fatalf("%s was decided with its server dead", gone)
			}
		}
		equal(t, "what a live key has left", s.remaining(descriptor), 2)
	}
	logs(t, s, "Redis cannot count some keys")
}

func TestDropInBehindProxies(t *testing.T) {
	behindEachProxy(t, func(t *testing.T, proxy *testenv.Redis, servers []*testenv.Redis) {
		s := dropInWithRules(t, proxy, threeAYear+"- {key: j, rate_limit: {unit: year, requests_per_unit: 3}}\n").start()
		admitsThreeOfEach(t, s)
		survivesADeadServer(t, s, servers[1])
	})
}

func TestServeFindsOutThatAProxyShards(t *testing.T) {
	behindEachProxy(t, func(t *testing.T, proxy *testenv.Redis, servers []*testenv.Redis) {
		s := serve(t, rulesFile(t, `plans: {p: [{name: a, unit: year, requests_per_unit: 9}, {name: b, unit: day, requests_per_unit: 2}]}
descriptors:
- {key: app, plan: {by: app}}
`+yearly("k", 3)+yearly("j", 3)+yearly("e", 3, estimated)), "--redis-url", proxy.URL(), "--on-store-error", "error")
		logs(t, s, "spreads its keys over several servers")
		admitsThreeOfEach(t, s)
		s.cli("consumer", "set", "d", "alice", "--plan", "p")
		contains(t, s.api(http.MethodGet, "domains/d/consumers", "").body, `"alice"`)
		equal(t, "the calls on a plan", s.count(5, "app=alice"), 2)
		equal(t, "the calls on an estimated limit", s.spend("e=1"), 3)
		equal(t, "the store errors", s.metric("tollgate_store_errors_total"), 0)
		survivesADeadServer(t, s, servers[1])
	})
}

// A proxy before a cluster of one takes MGET across slots, and refuses such a script.
func TestTheFirstCrossSlotErrorTurnsOnShardedMode(t *testing.T) {
	t.Parallel()
	plain, node := testenv.StartRedis(t), testenv.StartCluster(t, 1)
	r := startRelay(t, plain.Addr)
	s := serve(t, ruleList(t, yearly("k", 3), yearly("j", 3)), "--redis-url", "redis://"+r.addr, "--on-store-error", "error")
	r.target.Store(new(testenv.StartTwemproxy(t, node, true)))
	plain.Kill()
	testenv.Eventually(t, "it redials", func() bool { _, err := s.try(testenv.Call("d", "k=first")); return err == nil })
	admitsThreeOfEach(t, s)
	logs(t, s, "refuses scripts across slots")
}
