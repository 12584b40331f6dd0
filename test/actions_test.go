package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const actionsPage = "examples/envoy/by-hand/README.md"

// finishedActions has all the files of that page, and a Tollgate that has counted nothing.
func finishedActions(t *testing.T) *guideReader {
	g := newGuideReader(t, actionsPage)
	g.save(t, g.page)
	g.serve(t)
	return g
}

// withBackend starts an Envoy whose backend is a handler, in place of the stand-in.
func (g *guideReader) withBackend(t *testing.T, handler http.HandlerFunc) proxy {
	backend := httptest.NewServer(handler)
	t.Cleanup(backend.Close)
	standIn := g.find(t, `(?s)(  # The stand-in backend\..*)  # The proxy\.`)
	return g.startEnvoy(t, standIn, "", "10001}}}", testenv.Port(backend.Listener.Addr().String())+"}}}")
}

func TestActionsStepByStep(t *testing.T) {
	t.Parallel()
	// The last step refunds, which the oldest Envoy cannot.
	for version, steps := range map[string]int{testenv.OldestEnvoy: 5, testenv.MiddleEnvoy: 6} {
		testenv.OnEnvoy(t, version, func(t *testing.T) {
			g := newGuideReader(t, actionsPage)
			equal(t, "the steps", len(g.steps()), 6)
			for _, step := range g.steps()[:steps] {
				g.followRules(t, step)
				t.Run(titleOf(step), func(t *testing.T) { g.typeCommands(t, g.startEnvoy(t), step) })
			}
		})
	}
}

func TestActionsDescriptorsMustAgreeWithTheRules(t *testing.T) {
	t.Parallel()
	g := finishedActions(t)
	envoy := g.startEnvoy(t)
	equal(t, "the searches", envoy.statuses(3, "/search"), "200 200 200")
	nearly(t, "the wait for one more", envoy.get("/search").header.Get("retry-after"), 20*60)

	shown := g.find(t, `This was yours:\s+(\S+)`)
	route, address, _ := strings.Cut(shown, ",")
	for _, call := range []struct {
		domain, descriptor string
		allowed            bool
	}{
		{"api", shown, false},
		{"apis", shown, true},
		{"api", strings.Replace(shown, "masked_", "", 1), true},
		{"api", address + "," + route, true},
		{"api", route, true},
		{"api", shown + ",one=more", true},
	} {
		response, err := g.tollgate.try(testenv.Call(call.domain, call.descriptor))
		testenv.Must(t, err)
		equal(t, fmt.Sprint(call.domain, " ", call.descriptor, " being allowed"), passed(response), call.allowed)
	}
}

func TestActionsWithoutItsSettingsAClientEscapes(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	g := finishedActions(t)
	envoy := g.startEnvoy(t, "use_remote_address: true", "", ", v6_prefix_mask_len: 64", "", "normalize_path: true", "", "failure_mode_deny: true", "")
	for _, invented := range []string{"203.0.113.7", "203.0.113.8", "2001:db8:0:1::a", "2001:db8:0:1::b"} {
		equal(t, "the searches as "+invented, envoy.statuses(4, "/search", "x-forwarded-for", invented), "200 200 200 429")
	}
	equal(t, "the searches by a detour", envoy.statuses(4, "/hello/../search"), "200 200 200 200")
	g.tollgate.stop()
	equal(t, "a search without Tollgate", envoy.statuses(1, "/search", "x-forwarded-for", "203.0.113.7"), "200")
}

func TestActionsCountsNetworksBehindALoadBalancer(t *testing.T) {
	t.Parallel()
	g := finishedActions(t)
	const setting = "use_remote_address: true\n"
	envoy := g.startEnvoy(t, setting, setting+g.find(t, "```yml\n( *xff_num_trusted_hops.*\n)```"))
	rows := regexp.MustCompile("(?m)^\\| `([0-9a-f:.]+)` \\| `(.+/\\d+)` \\|$").FindAllStringSubmatch(g.page, -1)
	equal(t, "the rows of the table of addresses", len(rows), 5)
	used := map[string]int{}
	for i, row := range rows {
		address, network := row[1], row[2]
		forwarded := fmt.Sprintf("198.51.100.%d, %s", i, address)
		equal(t, "a search from "+address, envoy.statuses(1, "/search", "x-forwarded-for", forwarded), "200")
		used[network]++
		equal(t, "what "+network+" has left", g.left(t, "route=search,masked_remote_address="+network), 3-used[network])
	}
	equal(t, "the searches from a third address of the /64", envoy.statuses(2, "/search", "x-forwarded-for", "2001:db8:0:1::c"), "200 429")

	for i, want := range []string{"401", "401", "401", "429"} {
		equal(t, "a guess from the /64", envoy.statuses(1, "/login", "x-forwarded-for", fmt.Sprint("2001:db8:0:1::", i+1)), want)
	}
}

func TestActionsLetsThreeOfTwentyGuessesIn(t *testing.T) {
	t.Parallel()
	g := finishedActions(t)
	const guesses = 20
	var arrived, denied atomic.Int64
	// No guess fails until all are decided, so only a charge made up front can stop any.
	decided := make(chan struct{})
	envoy := g.withBackend(t, func(w http.ResponseWriter, r *http.Request) {
		arrived.Add(1)
		select {
		case <-decided:
		case <-r.Context().Done():
		}
		w.WriteHeader(http.StatusUnauthorized)
	})
	for range guesses {
		go func() {
			if envoy.get("/login").status == http.StatusTooManyRequests {
				denied.Add(1)
			}
		}()
	}
	testenv.Eventually(t, "every guess is decided", func() bool { return arrived.Load()+denied.Load() == guesses })
	close(decided)
	equal(t, "the guesses that reached the backend", arrived.Load(), 3)
	g.tollgate.await(2*guesses, "tollgate_calls_total")
	equal(t, "the next guess", envoy.statuses(1, "/login"), "429")
}

func TestActionsFinishedConfig(t *testing.T) {
	t.Parallel()
	g := finishedActions(t)
	envoy := g.startEnvoy(t)

	t.Run("a quota lasts until midnight", func(t *testing.T) {
		equal(t, "the reports", envoy.statuses(2, "/reports", "x-consumer", "alice"), "200 200")
		now := time.Now().In(g.zone)
		midnight := time.Date(now.Year(), now.Month(), now.Day()+1, 0, 0, 0, 0, g.zone)
		nearly(t, "Retry-After", envoy.get("/reports", "x-consumer", "alice").header.Get("retry-after"), int(midnight.Sub(now).Seconds())+1)
	})
	t.Run("a missing or empty header is denied", func(t *testing.T) {
		for _, path := range []string{"/reports", "/chat"} {
			equal(t, path+" with no header", envoy.statuses(1, path), "429")
			equal(t, path+" with an empty header", envoy.statuses(1, path, "x-consumer", ""), "429")
		}
	})
	t.Run("an empty header before a full one is limited", func(t *testing.T) {
		contains(t, envoy.statuses(3, "/reports", "x-consumer", "", "x-consumer", "dave"), "429")
	})
	t.Run("a detour in the path is limited", func(t *testing.T) {
		equal(t, "the guesses", envoy.statuses(4, "/hello/../login"), "401 401 401 429")
	})
	t.Run("only limited routes need Tollgate", func(t *testing.T) {
		g.tollgate.stop()
		equal(t, "a search", envoy.statuses(1, "/search"), "500")
		equal(t, "a greeting", envoy.statuses(1, "/hello"), "200")
	})
}

func TestActionsSettlesModelTokens(t *testing.T) {
	t.Parallel()
	g := finishedActions(t)
	envoy := g.withBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if used := r.FormValue("used"); used != "" {
			w.Header().Set("x-model-tokens", used)
		}
		status, _ := strconv.Atoi(r.FormValue("status"))
		w.WriteHeader(status)
	})
	for _, step := range []struct {
		consumer, query string
		status, left    int
	}{
		{"alice", "status=200&used=200", 200, 800},
		{"alice", "status=503", 503, 800},
		{"alice", "status=400&used=30", 400, 770},
		{"alice", "status=200", 200, 270},
		{"alice", "status=200&used=10", 429, 270},
		{"bob", "status=200&used=1200", 200, 0},
	} {
		before := g.tollgate.metric("tollgate_calls_total")
		equal(t, "the status of "+step.query, envoy.get("/chat?"+step.query, "x-consumer", step.consumer).status, step.status)
		// Envoy settles only if it has a receipt and a number.
		if step.status != http.StatusTooManyRequests && step.query != "status=200" {
			g.tollgate.await(before+2, "tollgate_calls_total")
		}
		equal(t, "what is left after "+step.query, g.left(t, "route=chat,consumer="+step.consumer), step.left)
	}
}

func TestActionsGetNoWarningFromCheck(t *testing.T) {
	t.Parallel()
	g := newGuideReader(t, actionsPage)
	g.save(t, g.page)
	testenv.WriteFile(t, filepath.Join(g.dir, "envoy.yaml"), g.envoyConfig)
	contains(t, g.shell(t, "tollgate check rules --merge-domains --strict --envoy envoy.yaml --envoy-version "+testenv.MiddleEnvoy), "OK")
}
