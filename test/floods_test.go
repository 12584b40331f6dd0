package test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const queueRule = "- {key: queue, rate_limit: {unit: minute, requests_per_unit: 1, burst: 50, algorithm: leaky_bucket}}\n"

// startFailingOpen runs an Envoy that sends the header x-queue in one descriptor, and x-user in two.
func startFailingOpen(t *testing.T, s *service) proxy {
	const filter = `{name: ratelimit, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit,
  domain: d, timeout: 600s, rate_limit_service: {transport_api_version: V3, grpc_service: {envoy_grpc: {cluster_name: limiter}}}}}`
	const actions = `[{actions: [{request_headers: {header_name: x-queue, descriptor_key: queue}}]},
  {actions: [{request_headers: {header_name: x-user, descriptor_key: user}}]},
  {actions: [{request_headers: {header_name: x-user, descriptor_key: again}}]}]`
	return startEnvoy(t, testenv.EnvoyConfig(filter, actions, "limiter", ""), s)
}

// passedOf makes requests at once, and counts those that are not denied.
func (p proxy) passedOf(requests int, headers ...string) int {
	var passed atomic.Int64
	inParallel(requests, requests, func(int) {
		if p.get("/", headers...).status != http.StatusTooManyRequests {
			passed.Add(1)
		}
	})
	return int(passed.Load())
}

func TestLargeCallsLiftNoLimitBehindAnEnvoyThatFailsOpen(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := prepare(t, false, ruleList(t, yearly("user", 1), queueRule)).start()
	envoy := startFailingOpen(t, s)
	long := strings.Repeat("x", 50_000)
	for _, user := range []string{"short", long} {
		equal(t, "the first request's status", envoy.get("/", "x-user", user).status, http.StatusOK)
	}

	const flood = 300
	equal(t, "a spent caller's large requests that pass", envoy.passedOf(flood, "x-user", long), 0)
	equal(t, "the denials counted", s.metric("tollgate_calls_total", "over_limit"), flood)

	const queues, inEach = 25, 9
	for i := range queues * inEach {
		go envoy.get("/", "x-queue", fmt.Sprint(long, i%queues))
	}
	// The first call of each queue is not held.
	s.await(queues*(inEach-1), "tollgate_held_answers")
	equal(t, "the small requests that pass meanwhile", envoy.passedOf(20, "x-user", "short"), 0)
	equal(t, "the large requests that pass meanwhile", envoy.passedOf(20, "x-user", long), 0)
	equal(t, "the status of a new caller's large request", envoy.get("/", "x-user", long+"new").status, http.StatusOK)
}

func TestHeldJSONCallsLeaveTheirTurnsToOthers(t *testing.T) {
	t.Parallel()
	const rule = "- {key: queue, rate_limit: {unit: second, unit_multiplier: 25, requests_per_unit: 1, burst: 2, algorithm: leaky_bucket}}\n"
	s := prepare(t, false, ruleList(t, rule)).start()
	post := func(i int) reply {
		value := fmt.Sprint(strings.Repeat("x", 400_000), i)
		body := `{"domain": "d", "descriptors": [{"entries": [{"key": "queue", "value": "` + value + `"}]}]}`
		return send(t, http.MethodPost, "http://"+s.http+"/json", body)
	}
	const held = 4
	for i := range held {
		equal(t, "the status of a queue's first call", post(i).status, http.StatusOK)
		go post(i)
	}
	s.await(held, "tollgate_held_answers")
	equal(t, "the calls refused", s.metric("tollgate_overflows_total", "large_calls"), 0)
}

func TestACallPastItsBoundsIsDeniedAndCounted(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	for flag, want := range map[string]rlsv3.RateLimitResponse_Code{
		"--shadow-mode=false": rlsv3.RateLimitResponse_OVER_LIMIT,
		"--shadow-mode=true":  rlsv3.RateLimitResponse_OK,
	} {
		s := prepare(t, false, ruleList(t, yearly("k", 5)), flag).start()
		for bound, descriptors := range map[string][]string{
			"limit of 1024 descriptors": strings.Fields(strings.Repeat("k=1 ", 1025)),
			"limit of 1024 entries":     {strings.Repeat("k=1,", 1024) + "k=1"},
			"limit of 4 MiB":            {"k=" + strings.Repeat("x", 4<<20)},
		} {
			response := s.call(descriptors...)
			equal(t, "the code past the "+bound, response.GetOverallCode(), want)
			if !passed(response) {
				contains(t, string(response.GetRawBody()), bound)
			}
		}
		equal(t, "the refusals counted", s.metric("tollgate_overflows_total", "call_size"), 3)
		logs(t, s, "are being denied")
	}
}

// openIdle opens connections that send some bytes, and then nothing.
func openIdle(ctx context.Context, t testing.TB, addr, greeting string, count int) {
	for range count {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
		testenv.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		// The server may have closed it already.
		_, _ = conn.Write([]byte(greeting))
	}
}

func TestAFloodOfConnectionsShutsNobodyOut(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := prepare(t, false, ruleList(t, yearly("k", 5)), "--max-connections", "8").start()
	for _, addr := range []string{s.grpc, s.http, s.admin} {
		openIdle(t.Context(), t, addr, "", 20)
	}
	s.await(3*(20-8), "tollgate_overflows_total", "connections")
	equal(t, "the calls admitted", s.count(6, "k=1"), 5)
	equal(t, "the health", get(t, "http://"+s.http+"/healthcheck").status, http.StatusOK)
	equal(t, "the admin API's status", get(t, "http://"+s.admin+"/v1/replicas").status, http.StatusOK)
	logs(t, s, "--max-connections is reached")
}
