package test

import (
	"net/http"
	"os/exec"
	"sync/atomic"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A ClusterIP picks a pod for each connection, as the relay does here.
func TestConnectionAgeMovesCallsToANewReplicaAndLosesNone(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	rules := rulesFile(t, `
entries: {user: {header: x-user}}
meters: {tokens: {default: 200, settle: {header: x-tokens-used}}}
descriptors:
  - key: user
    rate_limits:
      - {name: places, max_concurrent: 1000, lease: 1h}
      - {name: budget, unit: year, requests_per_unit: 1000000000, meter: tokens}
`)
	flags := []string{"--redis-url", testenv.StartRedis(t).URL(), "--max-connection-age", "50ms"}
	first := serve(t, rules, flags...)
	second := serve(t, rules, flags...)
	clusterIP := startRelay(t, first.grpc)

	// A name, unlike an address, gives the cluster its health checks.
	config, err := exec.Command(binary(t, "tollgate", false), "envoy", "--rules", rules, "--envoy-version", testenv.EnvoyVersion(t),
		"--service", "localhost:8081", "--upstream", "127.0.0.1:8080").Output()
	testenv.Must(t, err)
	envoy := startEnvoy(t, string(config), first, "8081", testenv.Port(clusterIP.addr), "8080", testenv.Port(first.http))

	var served atomic.Int64
	stop := keepDoing(t, 4, func() {
		if r := envoy.get("/livez", "x-user", "alice"); r.status != http.StatusOK {
			t.Errorf("a request failed: %d %s", r.status, r.body)
		}
		served.Add(1)
	})
	const moves, callsAfterEach = 6, 20
	for move := range moves {
		next := []*service{second, first}[move%2]
		before := next.metric("tollgate_calls_total")
		clusterIP.target.Store(&next.grpc)
		next.await(before+callsAfterEach, "tollgate_calls_total")
	}
	stop()

	total := func(name string, labels ...string) int64 {
		return int64(first.metric(name, labels...) + second.metric(name, labels...))
	}
	testenv.Eventually(t, "each request is settled", func() bool { return total("tollgate_calls_total") >= 2*served.Load() })
	equal(t, "the calls, two for each request", total("tollgate_calls_total", "ok"), 2*served.Load())
	equal(t, "the receipts issued", total("tollgate_receipts_total", "issued"), served.Load())
	equal(t, "the frees of places", total("tollgate_decisions_total", "places", "adjusted"), served.Load())
	equal(t, "the settlements", total("tollgate_decisions_total", "budget", "adjusted"), served.Load())
}
