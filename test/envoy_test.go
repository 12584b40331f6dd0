package test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/internal/testenv"
)

func example(path ...string) string {
	return filepath.Join(append([]string{testenv.Root(), "examples"}, path...)...)
}

// A proxy is a running Envoy.
type proxy struct {
	t    testing.TB
	addr string
}

// startEnvoy runs a config whose ports are moved to free ones on loopback, and
// whose port 8081 is the service's. edits are further pairs of old and new text.
func startEnvoy(t testing.TB, config string, s *service, edits ...string) proxy {
	t.Helper()
	p := proxy{t, testenv.FreeAddr(t)}
	config = strings.NewReplacer(append(edits,
		"0.0.0.0", "127.0.0.1", "timeout: 0.25s", "timeout: 20s", "10000", testenv.Port(p.addr), "8081", testenv.Port(s.grpc),
		"10001", testenv.Port(testenv.FreeAddr(t)), "10002", testenv.Port(testenv.FreeAddr(t)),
	)...).Replace(config)
	path := testenv.WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), config)
	process := testenv.Start(t, exec.Command(testenv.Tool(t, "envoy"), "-c", path, "--concurrency", "1", "--disable-hot-restart"))
	testenv.Eventually(t, "Envoy starts", func() bool { return process.Exited() || strings.Contains(process.Output(), "starting workers") })
	process.AwaitListening(t, p.addr)
	return p
}

func startExample(t *testing.T, name string, flags ...string) (proxy, *service) {
	t.Helper()
	s := serve(t, example("envoy", name, "rules.yaml"), flags...)
	return startEnvoy(t, testenv.ReadFile(t, example("envoy", name, "envoy.yaml")), s), s
}

func (p proxy) get(path string, headers ...string) reply {
	return get(p.t, "http://"+p.addr+path, headers...)
}

// getSettled also waits for the call that Envoy makes when the stream is done.
func (p proxy) getSettled(s *service, path string, headers ...string) reply {
	p.t.Helper()
	before := s.metric("tollgate_calls_total")
	r := p.get(path, headers...)
	s.await(before+2, "tollgate_calls_total")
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
	onBothBackends(t, func(t *testing.T, flags ...string) {
		envoy, _ := startExample(t, "", flags...)
		for _, want := range []struct {
			status    int
			remaining string
			reset     int
		}{{200, "5", 43200}, {200, "0", 86400}, {429, "0", 43200}} {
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
	onBothBackends(t, func(t *testing.T, flags ...string) {
		envoy, s := startExample(t, "", flags...)
		for _, want := range []string{"200 21", "200 11", "200 1"} {
			r := envoy.getSettled(s, "/tiles", "x-developer", "alice")
			equal(t, "the answer", fmt.Sprint(r.status, " ", r.header.Get("x-ratelimit-remaining")), want)
		}
		equal(t, "the status once overdrawn", envoy.get("/tiles", "x-developer", "alice").status, 429)
	})
}

func TestEnvoySeesRuleEditsWithNoFailedRequest(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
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
		contains(t, s.Output(), "the last good ones stay in force", "rules.yaml:2:1: invalid YAML")
	})
}

func TestEnvoyTokenBudget(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
		envoy, s := startExample(t, "token-budget", flags...)
		for _, step := range []struct {
			estimate, used string
			status, left   int
		}{{"500", "120", 200, 880}, {"100", "580", 200, 300}, {"400", "50", 429, 300}, {"not a number", "10", 200, 290}} {
			r := envoy.getSettled(s, "/", "x-user", "alice", "x-max-tokens", step.estimate, "x-pretend-tokens", step.used)
			equal(t, "the status", r.status, step.status)
			response, err := s.try(testenv.Call("llm", "user=alice x0"))
			// The budget regains a token every 3.6 s.
			if left := int(response.GetStatuses()[0].GetLimitRemaining()); err != nil || left < step.left || left > step.left+9 {
				t.Errorf("after %+v the budget is %d (%v)", step, left, err)
			}
		}
		equal(t, "the settlements", s.metric("tollgate_decisions_total", "adjusted"), 3)
		equal(t, "the formula failures", s.metric("tollgate_formula_failures_total", `meter="tokens"`), 1)
	})
}

func TestEnvoyThrottlesALearnedHeavySearch(t *testing.T) {
	onBothBackends(t, func(t *testing.T, flags ...string) {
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
	onBothBackends(t, func(t *testing.T, flags ...string) {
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
	onBothBackends(t, func(t *testing.T, flags ...string) {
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
