package test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A pair is two replicas on one Redis, which Envoy calls in turn.
type pair struct {
	*testing.T
	replicas [2]*service
	config   string
	edits    []string
}

func startPair(t *testing.T, name, redisURL string, ruleEdits ...string) *pair {
	rules := strings.NewReplacer(ruleEdits...).Replace(testenv.ReadFile(t, example("envoy", name, "rules.yaml")))
	p := &pair{T: t, config: testenv.ReadFile(t, example("envoy", name, "envoy.yaml"))}
	const endpoint = "              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}\n"
	endpoints := ""
	for i := range p.replicas {
		p.replicas[i] = serve(t, testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rules), "--redis-url", redisURL, "--store-timeout", "20s")
		endpoints += fmt.Sprintf(endpoint, testenv.Port(p.replicas[i].grpc))
	}
	p.edits = []string{fmt.Sprintf(endpoint, "8081"), endpoints}
	return p
}

func (p *pair) startEnvoy(edits ...string) proxy {
	return startEnvoy(p.T, p.config, p.replicas[0], append(edits, p.edits...)...)
}

func (p *pair) metric(name string, labels ...string) float64 {
	return p.replicas[0].metric(name, labels...) + p.replicas[1].metric(name, labels...)
}

// A slowModel answers a request each time that it is let.
type slowModel struct {
	let            chan struct{}
	inFlight, most atomic.Int64
}

// startModel returns the edit that puts it in place of the example's own upstream.
func startModel(t *testing.T) (_ *slowModel, edit []string) {
	m := &slowModel{let: make(chan struct{})}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for now, most := m.inFlight.Add(1), m.most.Load(); now > most && !m.most.CompareAndSwap(most, now); {
			most = m.most.Load()
		}
		defer m.inFlight.Add(-1)
		select {
		case <-m.let:
			w.Header().Set("x-tokens-used", "50")
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(server.Close)
	const upstream = "endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: "
	return m, []string{upstream + "10001", upstream + testenv.Port(server.Listener.Addr().String())}
}

func chat(ctx context.Context, envoy proxy) (status int) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+envoy.addr, nil)
	request.Header.Set("x-user", "alice")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

// print returns what an admin command prints, which must succeed.
func (s *service) print(args ...string) string {
	s.t.Helper()
	status, output := s.cli(args...)
	if status != 0 {
		s.t.Fatalf("%q: %s", args, output)
	}
	return output
}

func (p *pair) awaitLeft(places, tokens int) {
	p.Helper()
	want := fmt.Sprintf(`"remaining":%d,`, places)
	testenv.Eventually(p, fmt.Sprint(places, " places and ", tokens, " model tokens are left"), func() bool {
		first, second, _ := strings.Cut(p.replicas[1].print("usage", "--json", "llm", "user=alice"), `"name":"budget"`)
		return strings.Contains(first, want) && strings.Contains(second, fmt.Sprintf(`"remaining":%d,`, tokens))
	})
}

// A ten-year window, so that the budget never comes back during a test.
var lastingBudget = []string{"unit: day, calendar: UTC", "unit: year, unit_multiplier: 10, algorithm: fixed_window"}

func TestEnvoyNeverSendsMoreThanTheConcurrencyLimit(t *testing.T) {
	onBothTransports(t)
	for version, redisURL := range map[string]func(*testing.T) string{
		testenv.OldestEnvoy: func(t *testing.T) string { return testenv.StartRedis(t).URL() },
		testenv.NewestEnvoy: func(t *testing.T) string { return testenv.StartCluster(t, 3)[0].URL() },
	} {
		testenv.OnEnvoy(t, version, func(t *testing.T) {
			t.Parallel()
			p := startPair(t, "concurrency", redisURL(t), lastingBudget...)
			model, edit := startModel(t)
			envoy := p.startEnvoy(edit...)

			// Fifty clients each try until they have been served once.
			var clients sync.WaitGroup
			var denied atomic.Int64
			for range 50 {
				clients.Go(func() {
					for status := chat(t.Context(), envoy); status != http.StatusOK; status = chat(t.Context(), envoy) {
						if denied.Add(1); status != http.StatusTooManyRequests {
							t.Errorf("a request got %d", status)
							return
						}
					}
				})
			}
			testenv.Eventually(t, "two are served while the rest are denied", func() bool { return model.inFlight.Load() == 2 && denied.Load() >= 48 })
			for range 50 {
				model.let <- struct{}{}
			}
			clients.Wait()
			equal(t, "the most in flight", model.most.Load(), 2)
			p.awaitLeft(2, 100_000-50*50)

			leaving, hangUp := context.WithCancel(t.Context())
			go chat(leaving, envoy)
			testenv.Eventually(t, "it is being served", func() bool { return model.inFlight.Load() == 1 })
			hangUp()
			p.awaitLeft(2, 100_000-50*50-200)
		})
	}
}

func TestPlacesReturnWithinTheLeaseAfterEnvoyIsKilled(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	p := startPair(t, "concurrency", testenv.StartRedis(t).URL(), append(lastingBudget, "lease: 2m", "lease: 3s")...)
	model, edit := startModel(t)
	envoy := p.startEnvoy(edit...)
	for range 2 {
		go chat(t.Context(), envoy)
	}
	testenv.Eventually(t, "both are being served", func() bool { return model.inFlight.Load() == 2 })
	envoy.process.Signal(syscall.SIGKILL)
	p.awaitLeft(2, 100_000-2*200)
	equal(t, "the receipts that came back", p.metric("tollgate_decisions_total", "adjusted"), 0)
}

func TestEnvoyBansOnFailedLoginsOnly(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, bansOnFailedLoginsOnly)
}

func bansOnFailedLoginsOnly(t *testing.T) {
	redis := testenv.StartRedis(t)
	p := startPair(t, "login", redis.URL(), "unit: minute", "unit: minute\n      unit_multiplier: 20")
	envoy := p.startEnvoy()
	try := func(password string) reply { return envoy.get("/", "x-password", password) }
	for i := range 12 {
		equal(t, "a good login's status", try("right").status, 200)
		testenv.Eventually(t, "it is settled", func() bool { return p.metric("tollgate_decisions_total", "adjusted") == float64(i+1) })
	}
	for _, want := range []int{401, 401, 401, 401, 401, 429, 429} {
		equal(t, "a guess's status", try("wrong").status, want)
	}
	nearly(t, "Retry-After", try("wrong").header.Get("retry-after"), 600)
	testenv.Eventually(t, "both replicas have the ban", func() bool { return p.metric("tollgate_bans_in_force") == 2 })

	reads := redis.Calls("strlen") + redis.Calls("mget")
	for range 100 {
		nearly(t, "Retry-After", try("right").header.Get("retry-after"), 600)
	}
	equal(t, "the buckets that a banned flood read", redis.Calls("strlen")+redis.Calls("mget"), reads)
	equal(t, "the bans made", p.metric("tollgate_bans_total"), 1)

	restarted := serve(t, example("envoy", "login", "rules.yaml"), "--redis-url", redis.URL())
	contains(t, restarted.print("ban", "list"), "masked_remote_address=127.0.0.1/32", "failures", "10 minutes")
	contains(t, restarted.print("ban", "lift", "login", "masked_remote_address=127.0.0.1/32"), "lifted the ban on masked_remote_address=127.0.0.1/32 by failures")
	testenv.Eventually(t, "neither replica has the ban", func() bool { return p.metric("tollgate_bans_in_force") == 0 })
}

func TestBansOutlastARestartFromTheDataDirectory(t *testing.T) {
	t.Parallel()
	flags := []string{"--data-dir", t.TempDir(), "--max-buckets", "10"}
	notices := make(chan string, 10)
	webhook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		notices <- string(body)
	}))
	defer webhook.Close()
	rules := rulesFile(t, "descriptors: [{key: k, rate_limit: {unit: minute, requests_per_unit: 1, on_exceeded: {notify: true, ban: {after: 1, for: 10m}}}}]")
	s := serve(t, rules, append(flags, "--notify-url", webhook.URL)...)
	s.count(5, "k=a")
	contains(t, <-notices, `"reason":"ban"`, `"entries":{"k":"a"}`, `"banned_until":"2`)
	for i := range 100 {
		s.count(1, fmt.Sprint("k=", i))
	}
	s.stop()
	equal(t, "the further notices", len(notices), 0)

	s = serve(t, rules, flags...)
	contains(t, s.print("usage", "d", "k=a"), "banned, and denied for 10 minutes")
	s.print("reset", "d", "k=a")
	equal(t, "the calls admitted after a reset", s.count(1, "k=a"), 1)
}

func TestAnEstimatedLimitsGuardActsOnEveryReplica(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, "descriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 100000, consistency: estimated, max_acceleration: {rate: 15, unit: second}}}]")
	redis := testenv.StartRedis(t)
	a, b := serve(t, rules, "--redis-url", redis.URL()), serve(t, rules, "--redis-url", redis.URL())
	key := "tollgate:v1:{d|k=a}est:86400!acc:1"
	testenv.Eventually(t, "the guard has watched a whole second", func() bool {
		a.count(1, "k=a")
		state := redis.Client.Get(t.Context(), key).Val()
		return len(state) == 40 && state[16:24] != string(make([]byte, 8))
	})
	testenv.Eventually(t, "both replicas refuse", func() bool {
		if a.count(1, "k=a x0")+b.count(1, "k=a x0") == 0 {
			return true
		}
		a.count(1, "k=a x20")
		return false
	})
	testenv.Eventually(t, "both let go", func() bool { return a.count(1, "k=a x0")+b.count(1, "k=a x0") == 2 })
	equal(t, "whether the trip was counted", a.metric("tollgate_acceleration_trips_total")+b.metric("tollgate_acceleration_trips_total") > 0, true)
}
