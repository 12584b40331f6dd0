package test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestRollingRestartBehindEnvoyFailsNoRequest(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	flags := []string{"--redis-url", testenv.StartRedis(t).URL(), "--drain-delay", "2s", "--max-connection-age", "700ms"}
	rules := example("envoy", "rules.yaml")
	replicas := []*service{serve(t, rules, flags...), serve(t, rules, flags...)}
	const endpoint = "- endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}\n"
	envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "envoy.yaml")), replicas[0], fmt.Sprintf(endpoint, "8081"),
		fmt.Sprintf(endpoint+"              "+endpoint, testenv.Port(replicas[0].grpc), testenv.Port(replicas[1].grpc))+
			"      health_checks: [{timeout: 5s, interval: 0.1s, no_traffic_interval: 0.1s, unhealthy_threshold: 1, healthy_threshold: 1, grpc_health_check: {}}]\n")

	var admitted atomic.Int64
	stop := keepDoing(t, 4, func() {
		if r := envoy.get("/export", "x-developer", "alice"); r.status == http.StatusOK {
			admitted.Add(1)
		} else if r.status != http.StatusTooManyRequests {
			t.Errorf("a request failed: %d %s", r.status, r.body)
		}
	})
	for _, s := range replicas {
		s.await(20, "tollgate_calls_total")
		s.stop()
		s.start().await(20, "tollgate_calls_total")
	}
	stop()
	equal(t, "the exports admitted", admitted.Load(), 2)
}

func TestSIGTERMTurnsUnreadyAndKeepsServing(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, rulesFile(t, "descriptors: [{key: k, rate_limit: {unit: minute, requests_per_unit: 3, algorithm: leaky_bucket}}]"), "--drain-delay", "1h")
	s.Signal(syscall.SIGTERM)
	testenv.Eventually(t, "it is unready", func() bool { return get(t, "http://"+s.http+"/healthcheck").status == 503 })
	equal(t, "liveness", get(t, "http://"+s.http+"/livez").status, 200)
	equal(t, "the calls admitted while draining", s.count(1, "k=1"), 1)

	held := make(chan bool)
	go func() {
		response, _ := s.try(testenv.Call("d", "k=1"))
		held <- passed(response)
	}()
	s.await(1, "tollgate_held_answers")
	s.stop()
	equal(t, "the held call passing", <-held, true)
}

func TestSIGHUPReloads(t *testing.T) {
	t.Parallel()
	s := serve(t, ruleList(t))
	s.Signal(syscall.SIGHUP)
	s.await(2, "tollgate_reloads_total", "success")
}

func TestDataDirKeepsQuotasAcrossRestarts(t *testing.T) {
	t.Parallel()
	dir, rules := filepath.Join(t.TempDir(), "data"), ruleList(t, yearly("k", 10))
	s := serve(t, rules, "--data-dir", dir)
	s.count(3, "k=1")
	second := prepare(t, false, rules, "--data-dir", dir).launch()
	equal(t, "a second process's status", second.Wait(), 1)
	logs(t, second, "in use by another process")

	s.stop()
	s.argv = append(s.argv, "--snapshot-interval", "20ms")
	equal(t, "what is left after a restart", s.start().remaining("k=1"), 7)
	s.count(3, "k=1")
	s.await(s.metric("tollgate_snapshots_total", "success")+2, "tollgate_snapshots_total", "success")
	s.Kill()
	equal(t, "what is left after a crash", s.start().remaining("k=1"), 4)

	s.stop()
	testenv.Must(t, os.Truncate(filepath.Join(dir, "buckets"), 30))
	equal(t, "what is left after damage", s.start().remaining("k=1"), 10)
	aside, _ := filepath.Glob(filepath.Join(dir, "buckets.damaged-*"))
	equal(t, "the files set aside", len(aside), 1)
	logs(t, s, "the saved buckets are set aside")
}

func TestCollectorRespectsTheUsersSettings(t *testing.T) {
	t.Parallel()
	tuned, set := serve(t, ruleList(t)), prepare(t, false, ruleList(t))
	set.env = []string{"GOGC=70", "GOMEMLIMIT=100000000"}
	equal(t, "the default being tuned", tuned.metric("go_gc_gogc_percent") > 100, true)
	equal(t, "GOGC", set.start().metric("go_gc_gogc_percent"), 70)
	equal(t, "GOMEMLIMIT", set.metric("go_gc_gomemlimit_bytes"), 1e8)
}

func TestMemoryLevelsOffAtMaxBuckets(t *testing.T) {
	t.Parallel()
	const most = 131072
	s := prepare(t, false, ruleList(t, yearly("k", 5)), "--max-buckets", strconv.Itoa(most)).start()
	equal(t, "the calls admitted", s.count(6, "k=throttled"), 5)
	flood := func(from, to int) float64 {
		inParallel(2, (to-from)/1024, func(batch int) {
			call := make([]string, 1024)
			for i := range call {
				call[i] = "k=" + strconv.Itoa(from+batch*1024+i)
			}
			s.call(call...)
		})
		return s.metric("process_resident_memory_bytes")
	}
	// Unbounded, the second flood would add 56 MB.
	if early, late := flood(0, 4*most), flood(4*most, 10*most); late > early+20<<20 {
		t.Errorf("memory grew from %.0f to %.0f bytes", early, late)
	}
	equal(t, "the buckets", s.metric("tollgate_buckets"), most)
	equal(t, "the throttled caller's calls admitted", s.count(1, "k=throttled"), 0)
	equal(t, "the evictions", s.metric("tollgate_bucket_evictions_total"), 9*most+1)
}
