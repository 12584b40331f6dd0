package test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func example(path ...string) string {
	return filepath.Join(append([]string{testenv.Root(), "examples"}, path...)...)
}

// A proxy is a running Envoy.
type proxy struct {
	t       testing.TB
	addr    string
	process *testenv.Process
}

// startEnvoy runs a config whose ports are moved to free ones on loopback, and
// whose port 8081 is the service's. edits are further pairs of old and new text.
func startEnvoy(t testing.TB, config string, s *service, edits ...string) proxy {
	t.Helper()
	p := proxy{t: t, addr: testenv.FreeAddr(t)}
	// Generated configs quote an address and the others do not, but one edit must fit both.
	config = strings.ReplaceAll(config, `"127.0.0.1"`, "127.0.0.1")
	config = strings.NewReplacer(append(edits,
		"0.0.0.0", "127.0.0.1", "timeout: 0.25s", "timeout: 20s", "10000", testenv.Port(p.addr), "8081", testenv.Port(s.grpc),
		"10001", testenv.Port(testenv.FreeAddr(t)), "10002", testenv.Port(testenv.FreeAddr(t)),
	)...).Replace(config)
	path := testenv.WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), config)
	process := testenv.Start(t, exec.Command(testenv.Envoy(t), "-c", path, "--concurrency", "1", "--disable-hot-restart"))
	testenv.Eventually(t, "Envoy starts", func() bool { return process.Exited() || strings.Contains(process.Output(), "starting workers") })
	process.AwaitListening(t, p.addr)
	p.process = process
	return p
}

// onEnvoysAndBackends runs a test in memory on the least Envoy that it needs, and with Redis on
// the newest. Envoy cannot tell the backends apart, so the other two pairs would show no more.
func onEnvoysAndBackends(t *testing.T, least string, test func(t *testing.T, flags ...string)) {
	t.Parallel()
	testenv.OnEnvoy(t, least, func(t *testing.T) { test(t) })
	testenv.OnEnvoy(t, testenv.NewestEnvoy, func(t *testing.T) { test(t, "--redis-url", testenv.StartRedis(t).URL()) })
}

func startExample(t *testing.T, name string, flags ...string) (proxy, *service) {
	t.Helper()
	s := serve(t, example("envoy", name, "rules.yaml"), flags...)
	return startEnvoy(t, testenv.ReadFile(t, example("envoy", name, "envoy.yaml")), s), s
}

func (p proxy) get(path string, headers ...string) reply {
	return get(p.t, "http://"+p.addr+path, headers...)
}

// getSettled also waits for the call that Envoy makes when an admitted stream is done.
func (p proxy) getSettled(s *service, path string, headers ...string) reply {
	p.t.Helper()
	before := s.metric("tollgate_calls_total")
	r := p.get(path, headers...)
	if r.status != http.StatusTooManyRequests {
		s.await(before+2, "tollgate_calls_total")
	}
	return r
}

// nearly checks a number of seconds that has been counting down.
func nearly(t *testing.T, what, got string, want int) {
	t.Helper()
	if n, _ := strconv.Atoi(got); n > want || n < want-60 {
		t.Errorf("%s is %q, want just under %d", what, got, want)
	}
}

func TestEnvoyAnswers200Then429(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		envoy, _ := startExample(t, "", flags...)
		for _, want := range []struct {
			status    int
			remaining string
			reset     int
		}{{200, "5", 43200}, {200, "0", 43200}, {429, "0", 43200}} {
			r := envoy.get("/export", "x-developer", "alice")
			equal(t, "the status", r.status, want.status)
			equal(t, "the limit", r.header.Get("x-ratelimit-limit"), "10, 10;w=86400")
			equal(t, "the remaining", r.header.Get("x-ratelimit-remaining"), want.remaining)
			nearly(t, "the reset", r.header.Get("x-ratelimit-reset"), want.reset)
			if want.status == http.StatusTooManyRequests {
				nearly(t, "Retry-After", r.header.Get("retry-after"), 43200)
			} else {
				equal(t, "Retry-After", r.header.Get("retry-after"), "")
			}
		}
		for _, developer := range []string{"bob", "caf\xe9", "caf\xe8"} {
			for _, want := range []int{200, 200, 429} {
				equal(t, developer+"'s status", envoy.get("/export", "x-developer", developer).status, want)
			}
		}
	})
}

func TestEnvoyPostPaidCharge(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		envoy, s := startExample(t, "", flags...)
		for _, want := range []string{"200 21", "200 11", "200 1"} {
			r := envoy.getSettled(s, "/tiles", "x-developer", "alice")
			equal(t, "the answer", fmt.Sprint(r.status, " ", r.header.Get("x-ratelimit-remaining")), want)
		}
		equal(t, "the status once overdrawn", envoy.get("/tiles", "x-developer", "alice").status, 429)
	})
}

func TestEnvoySeesRuleEditsWithNoFailedRequest(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		original := testenv.ReadFile(t, example("envoy", "rules.yaml"))
		rules := testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), original)
		s := serve(t, rules, flags...)
		envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "envoy.yaml")), s)
		var admitted atomic.Int64
		stop := keepDoing(t, 4, func() {
			if r := envoy.get("/export", "x-developer", "alice"); r.status == http.StatusOK {
				admitted.Add(1)
			} else if r.status != http.StatusTooManyRequests {
				t.Errorf("a request failed: %d %s", r.status, r.body)
			}
		})
		s.await(10, "tollgate_calls_total", "over_limit")

		testenv.WriteFile(t, rules, "domain: [")
		s.await(1, "tollgate_reloads_total", "failure")
		equal(t, "the rules being current", s.metric("tollgate_rules_current"), 0)
		testenv.Must(t, os.Rename(testenv.WriteFile(t, rules+".new", strings.Replace(original, "day, requests_per_unit: 10", "day, requests_per_unit: 25", 1)), rules))
		s.await(2, "tollgate_reloads_total", "success")
		s.await(s.metric("tollgate_calls_total", "over_limit")+20, "tollgate_calls_total", "over_limit")
		stop()
		equal(t, "the exports admitted", admitted.Load(), 5)
		logs(t, s, "the last good ones stay in force", "rules.yaml:2:1: invalid YAML")
	})
}

// tokenBudget runs that example, with Envoy's calls going to each replica in turn.
// The period is made ten years, so that the budget regains nothing.
type tokenBudget struct {
	*testing.T
	envoy    proxy
	replicas []*service
	calls    float64
}

func startTokenBudget(t *testing.T, config, limit string, replicas int, flags ...string) *tokenBudget {
	rules := strings.Replace(testenv.ReadFile(t, example("envoy", "token-budget", "rules.yaml")), "unit: hour", "unit: year, unit_multiplier: 10"+limit, 1)
	b := &tokenBudget{T: t}
	const endpoint = "              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}\n"
	endpoints := ""
	for range replicas {
		s := serve(t, testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rules), flags...)
		b.replicas, endpoints = append(b.replicas, s), endpoints+fmt.Sprintf(endpoint, testenv.Port(s.grpc))
	}
	b.envoy = startEnvoy(t, config, b.replicas[0], fmt.Sprintf(endpoint, "8081"), endpoints)
	return b
}

func (b *tokenBudget) metric(name string, labels ...string) (sum float64) {
	for _, s := range b.replicas {
		sum += s.metric(name, labels...)
	}
	return sum
}

// expect makes a request, waits for the calls that Envoy makes for it, and checks the budget.
func (b *tokenBudget) expect(path, estimate, used string, status, calls, left int) {
	b.Helper()
	equal(b, "the status", b.envoy.get(path, "x-user", "alice", "x-max-tokens", estimate, "x-pretend-tokens", used).status, status)
	b.calls += float64(calls)
	testenv.Eventually(b, "the request is settled", func() bool { return b.metric("tollgate_calls_total") >= b.calls })
	for _, s := range b.replicas {
		usage := s.api(http.MethodPost, "usage", `{"domain": "llm", "descriptors": [{"entries": [{"key": "user", "value": "alice"}]}]}`)
		if !regexp.MustCompile(fmt.Sprintf(`"remaining":%d[,.]`, left)).MatchString(usage.body) {
			b.Errorf("after %s for %s and %s, %d should be left: %s", path, estimate, used, left, usage.body)
		}
	}
}

func TestEnvoyTokenBudgetIsExactOverTwoReplicas(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	for version, limit := range map[string]string{testenv.OldestEnvoy: "", testenv.NewestEnvoy: ", algorithm: fixed_window"} {
		testenv.OnEnvoy(t, version, func(t *testing.T) {
			b := startTokenBudget(t, testenv.ReadFile(t, example("envoy", "token-budget", "envoy.yaml")), limit, 2, "--redis-url", testenv.StartRedis(t).URL())
			for range 5 {
				b.expect("/overloaded", "200", "", 503, 2, 1000)
			}
			b.expect("/", "500", "120", 200, 2, 880)
			b.expect("/", "80", "", 200, 2, 800)
			b.expect("/", "100", "500", 200, 2, 300)
			for range 5 {
				b.expect("/", "400", "50", 429, 1, 300)
			}
			b.expect("/", "not a number", "10", 200, 2, 290)
			b.expect("/", "10", "900", 200, 2, 0)
			b.expect("/models", "10", "", 200, 1, 0)

			for result, want := range map[string]float64{"allowed": 10, "adjusted": 10, "denied": 5, "probe_passed": 0, "probe_refused": 0} {
				equal(t, result, b.metric("tollgate_decisions_total", `rule="user"`, `limit="budget"`, `result="`+result+`"`), want)
			}
			equal(t, "the formula failures", b.metric("tollgate_formula_failures_total", `meter="tokens"`), 1)
			for _, s := range b.replicas {
				equal(t, "a replica having settled", s.metric("tollgate_decisions_total", "adjusted") > 0, true)
			}
		})
	}
}

func TestEnvoyConfigOfTheFirstReleaseStillSettles(t *testing.T) {
	onBothTransports(t)
	// That config reads a response header in hits_addend, which only the newest Envoy can.
	onBothBackends(t, func(t *testing.T, flags ...string) {
		for _, limit := range []string{"", ", algorithm: fixed_window"} {
			b := startTokenBudget(t, testenv.ReadFile(t, "testdata", "releases", "53653d2", "token-budget-envoy.yaml"), limit, 1, append(flags, "--key-prefix", limit)...)
			b.expect("/", "500", "120", 200, 2, 880)
			b.expect("/", "100", "580", 200, 2, 300)
			b.expect("/", "400", "50", 429, 2, 300)
			equal(t, "the denials", b.metric("tollgate_decisions_total", `result="denied"`), 1)
			equal(t, "the calls allowed", b.metric("tollgate_decisions_total", `result="allowed"`), 2)
		}
	})
}

func TestEnvoyThrottlesALearnedHeavySearch(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		envoy, s := startExample(t, "heavy-search", flags...)
		var got []int
		for _, step := range [][2]string{
			{"alice", "everything"}, {"alice", "everything"}, {"alice", "everything"}, {"alice", "one"}, {"bob", "everything"},
		} {
			got = append(got, envoy.getSettled(s, "/search/"+step[1], "x-consumer", step[0]).status)
		}
		equal(t, "the statuses", fmt.Sprint(got), "[200 200 429 200 200]")
	})
}

func TestEnvoyDegradesAndIgnoresForgedMarks(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		envoy, _ := startExample(t, "degrade", flags...)
		var last reply
		for _, want := range []string{
			"200 premium ", "200 premium ", "200 premium busy", "200 economy ", "200 economy ", `429 {"error": "too many reports"} `,
		} {
			last = envoy.get("/", "x-user", "alice", "x-tollgate-class", "economy", "x-tollgate-flag", "forged")
			equal(t, "the answer", fmt.Sprint(last.status, " ", strings.TrimSpace(last.body), " ", last.header.Get("x-seen-flag")), want)
		}
		equal(t, "the denial's type", fmt.Sprint(last.header.Values("content-type")), "[application/json]")
	})
}

func TestEnvoySmoothsABurst(t *testing.T) {
	onBothTransports(t)
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		envoy, s := startExample(t, "smoothing", flags...)
		var mu sync.Mutex
		var finished []time.Duration
		start := time.Now()
		inParallel(12, 12, func(int) {
			r := envoy.get("/", "x-user", "alice")
			mu.Lock()
			defer mu.Unlock()
			if r.status == http.StatusOK {
				finished = append(finished, time.Since(start))
			} else {
				equal(t, "the status", r.status, http.StatusTooManyRequests)
			}
		})
		// A slow machine can only make these later, so there is no upper bound.
		slices.Sort(finished)
		for i, at := range finished {
			if at < time.Duration(i)*200*time.Millisecond-time.Millisecond {
				t.Errorf("request %d passed after only %v", i+1, at)
			}
		}
		if len(finished) < 5 || s.metric("tollgate_decisions_total", "delayed") == 0 {
			t.Errorf("the requests that passed took %v", finished)
		}
	})
}

func TestEnvoyCountsEverySpellingOfAPathAsOne(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	envoy, s := startExample(t, "heavy-search")
	for range 2 {
		envoy.getSettled(s, "/search/everything", "x-consumer", "alice")
	}
	for _, path := range []string{"/search/everything?x=1", "//search/everything", "/a/../search/everything", "/search/%65verything"} {
		equal(t, path, envoy.getSettled(s, path, "x-consumer", "alice").status, http.StatusTooManyRequests)
	}
}

func TestEnvoyHeadersCountCallsThatCostLessThanAUnit(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, headersCountCallsThatCostLessThanAUnit)
}

func headersCountCallsThatCostLessThanAUnit(t *testing.T) {
	rules := strings.NewReplacer("2.50", "0.01", "burst: 200", "burst: 200, hidden: true", "calendar: UTC, ", "").
		Replace(testenv.ReadFile(t, example("envoy", "plans", "rules.yaml")))
	s := serve(t, testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rules), "--headers", "ietf,retry-after")
	envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "plans", "envoy.yaml")), s)
	r := envoy.get("/geocode", "x-developer", "acme")
	equal(t, "Envoy's limit", r.header.Get("x-ratelimit-limit"), `2, 2;w=86400;name="spend"`)
	equal(t, "Envoy's remaining", r.header.Get("x-ratelimit-remaining"), "1")
	equal(t, "the policies", r.header.Get("ratelimit-policy"), `"daily";q=100;w=86400, "spend";q=2;w=86400`)
	equal(t, "the state", r.header.Get("ratelimit"), `"daily";r=99;t=864, "spend";r=1;t=43200`)
	nearly(t, "the last call's reset", envoy.get("/geocode?q=1", "x-developer", "acme").header.Get("x-ratelimit-reset"), 43200)
	nearly(t, "Retry-After", envoy.get("//%67eocode", "x-developer", "acme").header.Get("retry-after"), 43200)
}
