package test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/internal/load"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const estimated = "consistency: estimated"

// startReplicas waits until each has seen the others. Three are for a flood, and
// so are plain builds.
func startReplicas(t *testing.T, count int, rules string, flags ...string) (replicas []*service) {
	for range count {
		replicas = append(replicas, prepare(t, count < 3 && raceEnabled, rules, flags...).start())
	}
	for _, s := range replicas {
		s.await(float64(count), "tollgate_replicas")
	}
	return replicas
}

func commandsRun(redis *testenv.Redis) (commands int) {
	_, stat, _ := strings.Cut(redis.Do("info", "stats"), "total_commands_processed:")
	_, _ = fmt.Sscan(stat, &commands)
	return commands
}

// It is not parallel, because a flood needs the machine.
func TestThreeReplicasFloodedFromIdle(t *testing.T) {
	const limit, calls = 60_000, 150_000
	redis := testenv.StartRedis(t)
	replicas := startReplicas(t, 3, rulesFile(t, "descriptors: [{key: k, rate_limit: {unit: minute, requests_per_unit: 60000, "+estimated+"}}]"),
		"--redis-url", redis.URL())
	before := commandsRun(redis)
	admitted := 0
	results := make(chan int)
	for _, s := range replicas {
		go func() {
			result, err := load.Run(load.Plan{Addr: s.grpc, Messages: load.Messages("d", []string{"k"}, func() int { return 1 }), Connections: 1, InFlight: 64, Calls: calls / 3})
			if err != nil || result.Failed > 0 {
				t.Errorf("%d calls failed: %v", result.Failed, err)
			}
			results <- result.OK
		}()
	}
	for range replicas {
		admitted += <-results
	}
	perDecision := float64(commandsRun(redis)-before) / calls
	t.Logf("%d admitted, %.4f Redis commands for each decision", admitted, perDecision)
	if admitted < limit*0.95 || admitted > limit*1.05 || perDecision >= 0.02 {
		t.Fail()
	}
	for _, key := range redis.Client.Keys(t.Context(), "*").Val() {
		equal(t, key+" having a TTL", redis.Client.PTTL(t.Context(), key).Val() > 0, true)
	}
}

// spend makes calls until it has been denied by the estimate, not the allowance.
func (s *service) spend(descriptors ...string) (admitted int) {
	testenv.Eventually(s.t, "the limit is spent", func() bool {
		admitted += s.count(10, descriptors...)
		response := s.call(descriptors...)
		if passed(response) {
			admitted++
		}
		return !passed(response) && response.GetStatuses()[0].GetDurationUntilReset().GetSeconds() > 1
	})
	return admitted
}

func (s *service) awaitUsed(descriptor string, used int) {
	s.t.Helper()
	key, value, _ := strings.Cut(descriptor, "=")
	testenv.Eventually(s.t, fmt.Sprint(descriptor, " has used ", used), func() bool {
		body := s.api(http.MethodPost, "usage", fmt.Sprintf(`{"domain": "d", "descriptors": [{"entries": [{"key": %q, "value": %q}]}]}`, key, value)).body
		return strings.Contains(body, `"used":`+strconv.Itoa(used)+",")
	})
}

func TestEstimatedInAClusterWithWeightsPlansAndExactLimits(t *testing.T) {
	t.Parallel()
	replicas := startReplicas(t, 2, rulesFile(t, `meters: {m: {default: 5}}
plans: {p: [{name: n, unit: day, requests_per_unit: 200, meter: m, consistency: estimated}]}
descriptors:
- {key: app, plan: {by: app, default: p}}
`+yearly("exact", 10)), "--redis-url", testenv.StartCluster(t, 3)[0].URL())
	a, b := replicas[0], replicas[1]

	equal(t, "the calls that an exact limit admits", a.count(15, "app=1", "exact=1"), 10)
	b.awaitUsed("app=1", 50)
	b.call("app=1 -4")
	a.awaitUsed("app=1", 30)
	equal(t, "the rest, on the other replica", b.spend("app=1"), 34)
	equal(t, "the calls beside a spent estimate", b.count(3, "app=1", "exact=2"), 0)
	equal(t, "what the exact limit has left", b.remaining("exact=2"), 10)

	a.cli("reset", "d", "app=1")
	testenv.Eventually(t, "the reset reaches the other replica", func() bool { return b.count(1, "app=1") == 1 })
	a.awaitUsed("app=1", 5)
}

func TestEstimatedCarriesOnThroughAnOutage(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	replicas := startReplicas(t, 2, ruleList(t, yearly("k", 100, estimated, "on_store_error: deny")), "--redis-url", redis.URL(), "--store-timeout", "250ms")
	a, b := replicas[0], replicas[1]
	equal(t, "the first calls", a.count(10, "k=1"), 10)
	b.awaitUsed("k=1", 10)
	a.awaitUsed("k=1", 10)

	redis.Signal(syscall.SIGSTOP)
	a.await(2, "tollgate_store_errors_total", "sync")
	b.await(2, "tollgate_store_errors_total", "sync")
	during := a.count(100, "k=1") + b.count(100, "k=1")
	if during < 30 || during > 92 {
		t.Errorf("%d calls passed in the outage, with room for 90", during)
	}
	redis.Signal(syscall.SIGCONT)
	a.awaitUsed("k=1", 10+during)
}

func TestEstimatedInMemoryIsOneReplicaAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 100, estimated)), "--data-dir", t.TempDir())
	equal(t, "the first calls", s.count(60, "k=1"), 60)
	s.stop()
	equal(t, "those after a restart", s.start().count(60, "k=1"), 40)
}

func TestAccelerationGuardTripsEveryReplicaAndReleases(t *testing.T) {
	t.Parallel()
	webhook, posts := collect(t)
	replicas := startReplicas(t, 2, ruleList(t, yearly("k", 1e9, estimated, "max_acceleration: 20", "on_exceeded: {notify: true}")),
		"--redis-url", testenv.StartRedis(t).URL(), "--notify-url", webhook)
	a, b := replicas[0], replicas[1]

	// Bursts and lulls in turn, so that however fast this machine is, one is a surge.
	testenv.Eventually(t, "the quiet replica refuses", func() bool {
		if second := time.Now().Unix(); second%3 == 0 {
			inParallel(8, 80, func(int) { a.call("k=1") })
		}
		// Asked any sooner, b could take the asking for a surge of its own.
		return a.metric("tollgate_acceleration_trips_total") > 0 &&
			b.call("k=1").GetDynamicMetadata().GetFields()["reason"].GetStringValue() == "max_acceleration"
	})
	logs(t, b, `faster than max_acceleration" domain=d rule=k`)
	contains(t, string(<-posts), `"reason":"max_acceleration"`)
	testenv.Eventually(t, "it releases", func() bool { return a.count(1, "k=1")+b.count(1, "k=1") == 2 })
}

func TestEstimatedCountsOutlastARedisRestart(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	replicas := startReplicas(t, 2, ruleList(t, yearly("k", 100, estimated)), "--redis-url", redis.URL())
	a, b := replicas[0], replicas[1]
	equal(t, "the first calls", a.spend("k=1"), 100)
	equal(t, "those of a replica that then leaves", b.spend("k=2"), 100)
	a.awaitUsed("k=2", 100)
	b.stop()

	redis.Kill()
	redis.Restart()
	b.start()
	b.awaitUsed("k=1", 100)
	b.awaitUsed("k=2", 100)
	equal(t, "the calls afterwards", b.count(20, "k=1")+b.count(20, "k=2"), 0)
}

func TestEstimatedCountsOutlastARollingRestart(t *testing.T) {
	t.Parallel()
	const quietKeys = 500
	replicas := startReplicas(t, 2, ruleList(t, yearly("k", 10, estimated), yearly("quiet", 1e6, estimated)),
		"--redis-url", testenv.StartRedis(t).URL(), "--sync-interval", "1s")
	equal(t, "the first calls", replicas[0].spend("k=1"), 10)
	inParallel(8, quietKeys, func(i int) { replicas[0].call(fmt.Sprint("quiet=", i)) })
	for _, s := range replicas {
		s.stop()
		equal(t, "the calls on a new replica", s.start().count(20, "k=1"), 0)
	}
	known := 0
	for i := range quietKeys {
		known += min(1e6-replicas[0].remaining(fmt.Sprint("quiet=", i)), 1)
	}
	equal(t, "the lightly used keys that are known", known, quietKeys)
}

func TestAnEstimatedRefundLeavesWithAPeersCharge(t *testing.T) {
	t.Parallel()
	replicas := startReplicas(t, 2, rulesFile(t, "descriptors: [{key: k, rate_limit: {unit: second, unit_multiplier: 2, requests_per_unit: 100, "+estimated+"}}]"),
		"--redis-url", testenv.StartRedis(t).URL())
	began, net := time.Now(), 0
	testenv.Eventually(t, "three limits have been spent", func() bool {
		for range 10 {
			if passed(replicas[0].call("k=1 x2")) {
				replicas[1].call("k=1 -1")
				net++
			}
		}
		return net > 3*110
	})
	// However slow the machine is, that cannot fit in fewer than three periods.
	equal(t, "its taking three periods", time.Since(began) > 6*time.Second, true)
}
