package server

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const watchedRules = `domain: d
meters: {m: {default: 2.5}}
plans: {free: [{name: spend, unit: year, requests_per_unit: 1e9, meter: m}]}
descriptors:
- {key: k, cost: 2, rate_limit: {name: few, unit: year, requests_per_unit: 3, burst: 4}}
- {key: app, plan: {by: app, default: free}}
- {key: a, descriptors: [{key: b, rate_limit: {unit: year, requests_per_unit: 0, name: n, per: [b]}}]}
- {key: soft, rate_limit: {unit: year, requests_per_unit: 0, on_exceeded: {action: flag}}}
`

// A watched is a server in this process, with its admin API listening.
type watched struct {
	*replica
	t    *testing.T
	stop func()
}

func startWatched(t *testing.T, rules string, log io.Writer, change func(*config.Settings)) *watched {
	settings := config.DefaultSettings()
	settings.AdminAddr, settings.Tracing.On, settings.MaxBuckets, settings.StoreTimeout = testenv.FreeAddr(t), false, 1000, httpTimeout/3
	change(&settings)
	parsed, err := config.Parse([]config.File{{Data: []byte(rules)}}, settings.RuleOptions)
	testenv.Must(t, err)
	r := newReplica(settings, slog.New(slog.NewJSONHandler(log, &slog.HandlerOptions{Level: settings.LogLevel})), realClock)
	testenv.Must(t, r.start(parsed, nil))
	r.observers.startReports()
	testenv.Must(t, r.listeners.serveAdmin(r.decider, r.stores, r.observers))
	w := &watched{r, t, sync.OnceFunc(func() { testenv.Must(t, r.stop()) })}
	t.Cleanup(w.stop)
	return w
}

func watchAlone(t *testing.T) *watched {
	return startWatched(t, watchedRules, io.Discard, func(*config.Settings) {})
}

func (w *watched) call(times int, domain string, descriptors ...string) {
	message, err := proto.Marshal(testenv.Call(domain, descriptors...))
	testenv.Must(w.t, err)
	for range times {
		d := &decision.Decision{Message: message}
		_ = w.decider.Decide(w.t.Context(), d) // the tests read the outcome as an operator would
	}
}

func (w *watched) open(path string) (status int, body io.ReadCloser) {
	request, err := http.NewRequestWithContext(w.t.Context(), http.MethodGet, "http://"+w.settings.AdminAddr+"/v1/"+path, nil)
	testenv.Must(w.t, err)
	request.Header.Set("Authorization", "Bearer first")
	response, err := http.DefaultClient.Do(request)
	testenv.Must(w.t, err)
	return response.StatusCode, response.Body
}

func (w *watched) get(path string) string {
	_, body := w.open(path)
	text, err := io.ReadAll(body)
	testenv.Must(w.t, err)
	return string(text)
}

// tail returns a function that waits for the next line with a call or the end, and
// also returns how many calls have been skipped.
func (w *watched) tail(query string) func() (line string, skipped int64) {
	_, body := w.open("tail?" + query)
	events, skipped := json.NewDecoder(body), int64(0)
	return func() (string, int64) {
		for {
			var event adminapi.TailEvent
			testenv.Must(w.t, events.Decode(&event))
			if skipped += event.Skipped; event.End != "" {
				return event.End, skipped
			} else if call := event.Call; call != nil {
				return fmt.Sprint(call.Domain, " ", call.Result, " ", call.Descriptors, call.Error), skipped
			}
		}
	}
}

func expectText(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if absent, ok := strings.CutPrefix(want, "!"); strings.Contains(text, absent) == ok {
			t.Errorf("want %q in:\n%.3000s", want, text)
		}
	}
}

func TestATailShowsTheCallsThatItChose(t *testing.T) {
	w := watchAlone(t)
	const (
		first   = "d allowed [[k=••••••] rule k; few: allowed, price 2, 2 of 4 left]"
		second  = "d allowed [[k=••••••] rule k; few: allowed, price 2, 0 of 4 left [app=••••••] rule app; plan free; spend: allowed, price 2.5 m, 999999997.5 of 1000000000 left]"
		denied  = "d denied [[k=••••••] rule k; few: denied, price 2, 0 of 4 left, room in "
		wrong   = "d allowed [[b=••••••,a=••••••] no rule (order)]"
		lost    = "e allowed [[k=••••••] no rule (domain)]"
		flagged = "d flagged [[soft=••••••] rule soft; year: flagged by requests_per_unit"
		invalid = "d invalid []invalid call: it has no descriptors"
	)
	tails := map[string][]string{
		"":                              {first, second, denied, wrong, lost, flagged, invalid},
		"domain=e":                      {lost},
		"entry=k&entry=app":             {second},
		"entry=k=other":                 {lost},
		"result=denied&result=invalid":  {denied, invalid},
		"result=unmatched":              {wrong, lost},
		"result=unmatched&reveal=true":  {`d allowed [[b="\x1b[2J\n",a="x;y"] no rule (order)]`, "e allowed [[k=other] no rule"},
		"result=unmatched&domain=other": {},
	}
	next := map[string]func() (string, int64){}
	for query := range tails {
		next[query] = w.tail(query)
	}
	if status, _ := w.open("tail"); status != http.StatusTooManyRequests {
		t.Errorf("a ninth tail got %d", status)
	}
	w.call(1, "d", "k=secret")
	w.call(1, "d", "k=secret", "app=secret")
	w.call(1, "d", "k=secret")
	w.call(1, "d", "b=\x1b[2J\n,a=x;y")
	w.call(1, "e", "k=other")
	w.call(1, "d", "soft=1")
	w.call(1, "d")
	for query, wants := range tails {
		for _, want := range wants {
			line, _ := next[query]()
			expectText(t, line, want)
		}
	}
	w.stop()
	for query := range tails {
		line, _ := next[query]()
		expectText(t, line, "the server is stopping")
	}
}

func TestATailIsSampledAndSaysWhatItSkipped(t *testing.T) {
	w := watchAlone(t)
	next := w.tail("rate=1")
	w.call(500, "d", "k=1")
	next()
	w.stop()
	line, skipped := next()
	for shown := int64(1); ; shown++ {
		if line == "the server is stopping" {
			if shown > 100 || skipped < 400 || shown+skipped > 500 {
				t.Errorf("%d calls were shown and %d skipped", shown, skipped)
			}
			return
		}
		line, skipped = next()
	}
}

func TestATailThatIsNotReadHoldsUpNeitherCallsNorShutdown(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s") // its buffer is small, and does not grow
	w := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.AdminAddr = "unix:" + socket })
	conn, err := net.Dial("unix", socket)
	testenv.Must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /v1/tail?rate=1000&reveal=true HTTP/1.1\r\nHost: localhost\r\n\r\n")
	_, err = bufio.NewReader(conn).ReadString('}')
	testenv.Must(t, err)
	w.call(2000, "d", slices.Repeat([]string{strings.Repeat("k", 300) + "=" + strings.Repeat("v", 300)}, 20)...)

	// Shutdown gives up on open requests when this ends, and then it has waited for the tail.
	ctx, cancel := context.WithTimeout(t.Context(), 2*stopTimeout)
	defer cancel()
	for _, stop := range w.listeners.stops {
		stop(ctx)
	}
	testenv.Must(t, ctx.Err())
}

func TestATailEndsWhenItsTokenIsReplaced(t *testing.T) {
	t.Parallel()
	file := testenv.WriteFile(t, filepath.Join(t.TempDir(), "token"), "first")
	w := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.AdminTokenFile = file })
	next := w.tail("reveal=true")
	testenv.WriteFile(t, file, "second")
	line, _ := next()
	expectText(t, line, "the admin token has changed")
}

func TestBadParametersAreRefusedByName(t *testing.T) {
	w := watchAlone(t)
	for path, want := range map[string]string{
		"tail?domian=d": `unknown parameter \"domian\"; this route takes domain, entry, rate, result`, "tail?entry...=k": "unknown parameter",
		"tail?rate=0": "rate must be", "tail?rate=1001": "rate must be", "tail?reveal=yes": "reveal must be", "tail?result=ok": "unknown result",
		"tail?entry==v": "entry must be", "tail?domain=a&domain=b": "more than once", "tail?domain=%zz": "malformed",
		"tail?" + strings.Repeat("entry=k&", 9): "at most 8",
		"unmatched?limit=x":                     "limit must be", "unmatched?reveal=true": "unknown parameter", "replicas?x=1": "takes none",
		"domains/d/rules?after=k": "after must be", "domains/d/rules?limit=0": "limit must be", "domains/d/meters?x": "unknown parameter",
	} {
		if status, _ := w.open(path); status != http.StatusBadRequest {
			t.Fatalf("%s got %d", path, status)
		}
		expectText(t, w.get(path), want)
	}
}

func TestDebugLevelLogsOneLineForEachCall(t *testing.T) {
	for level, lines := range map[slog.Level]int{slog.LevelInfo: 0, slog.LevelDebug: 3} {
		var log bytes.Buffer
		w := startWatched(t, watchedRules, &log, func(s *config.Settings) { s.LogLevel = level })
		w.call(1, "d", "k=secret", "app=secret")
		w.call(1, "\u009b2J", "\u202e\n=secret")
		w.call(1, "")
		w.stop()
		if got := strings.Count(log.String(), `"msg":"call"`); got != lines {
			t.Errorf("at %v, %d calls were logged", level, got)
		}
		if expectText(t, log.String(), "!secret", "!\u009b", "!\u202e"); lines > 0 {
			expectText(t, log.String(), `"result":"allowed"`, "rule k; few: allowed, price 2, 2 of 4 left | [app=", "no rule (domain)", "the domain is empty")
		}
	}
}

func TestTheRulesInForceAreListedInPages(t *testing.T) {
	w := watchAlone(t)
	expectText(t, w.get("domains/d/rules?limit=2"), `{"name":"k","cost":2,"limits":[{"name":"few","limit":3,"period":"year"`, `"default_plan":"free"`, `"next":"2"`, `!"a,b"`)
	expectText(t, w.get("domains/d/rules?limit=2&after=2"), `"name":"a,b"`, `"action":"flag"`, `!"next"`, `!"name":"a"`, `!"name":"k"`)
	expectText(t, w.get("domains/d/rules?search=so"), `[{"name":"soft"`)
	expectText(t, w.get("domains/d/meters"), `"name":"m","default":"2.5"`)
}

type fleetOverview struct {
	Covered  int `json:"replicas_covered"`
	Silent   int `json:"replicas_silent"`
	Versions int `json:"rules_versions"`
	Calls    struct{ Allowed, Denied []int }
	Rules    []struct {
		Rule   string
		Denied []int
	}
	Throttled []struct {
		Key     string
		Denials int
	}
	Unmatched []struct{ Count int }
}

// awaitOverview waits for the replicas' reports to add up to a summary.
func (w *watched) awaitOverview(want string) {
	w.t.Helper()
	sum := func(counts []int) (total int) {
		for _, count := range counts {
			total += count
		}
		return total
	}
	got := ""
	defer func() { expectText(w.t, got, want) }()
	testenv.Eventually(w.t, "the overview is complete", func() bool {
		var o fleetOverview
		testenv.Must(w.t, json.Unmarshal([]byte(w.get("overview?reveal=true")), &o))
		got = fmt.Sprintf("%d+%d replicas, %d versions, %d allowed, %d denied,", o.Covered, o.Silent, o.Versions, sum(o.Calls.Allowed), sum(o.Calls.Denied))
		for _, rule := range o.Rules {
			got += " " + rule.Rule + ":" + strconv.Itoa(sum(rule.Denied))
		}
		got += fmt.Sprint(" ", o.Throttled, o.Unmatched)
		return got == want
	})
}

func TestTheOverviewCoversEveryReplicaOnEachKindOfRedis(t *testing.T) {
	t.Parallel()
	var running sync.WaitGroup
	for kind, start := range map[string]func(*testing.T) string{
		"one server": func(t *testing.T) string { return testenv.StartRedis(t).Addr },
		"sentinel": func(t *testing.T) string {
			return testenv.StartSentinel(t, testenv.StartRedis(t)).Addr + "?master_name=main"
		},
		"cluster":   func(t *testing.T) string { return testenv.StartCluster(t, 3)[0].Addr },
		"twemproxy": func(t *testing.T) string { return testenv.StartTwemproxy(t, testenv.StartServers(t, 3), false) },
		"envoy":     func(t *testing.T) string { return testenv.StartEnvoyRedisProxy(t, testenv.StartServers(t, 3), false) },
	} {
		// They mostly wait for reports, so they need not take turns for the cores.
		running.Go(func() { t.Run(kind, func(t *testing.T) { coversEveryReplica(t, "redis://"+start(t)) }) })
	}
	running.Wait()
}

func coversEveryReplica(t *testing.T, url string) {
	a := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.Redis.URL = url })
	b := startWatched(t, "# the same\n"+watchedRules, io.Discard, func(s *config.Settings) { s.Redis.URL = url })
	unseen := startWatched(t, watchedRules+"- {key: new}", io.Discard, func(s *config.Settings) { s.Redis.URL, s.AdminAddr = url, "" })
	staging := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.Redis.URL, s.KeyPrefix = url, "staging" })
	for _, w := range []*watched{a, b, unseen, staging} {
		testenv.Eventually(t, "Redis is reached", w.stores.redisIsUp)
		w.call(3, "d", "k=alice")
		w.call(2, "d", "b=1,a=2")
	}
	unseen.call(1, "d", "a=uncounted,b=x/y")
	a.awaitOverview("3+0 replicas, 2 versions, 8 allowed, 8 denied, k:7 a,b:1 [{k=alice 7} {a=••••••,b=x/y 1}] [{6}]")
	expectText(t, b.get("overview"), "!alice")
	expectText(t, b.get("unmatched"), `"keys":["b","a"],"reason":"order","count":6`, `"rule":"a,b"`)

	unseen.call(1, "d", "k=alice")
	unseen.stop()
	a.awaitOverview("2+0 replicas, 1 versions, 8 allowed, 9 denied, k:8 a,b:1 [{k=alice 8} {a=••••••,b=x/y 1}] [{4}]")
}

func TestReplicasOfOtherReleasesAreListedAsSilent(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	w := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.Redis.URL = redis.URL() })
	const rows, farOff = "tollgate:v1:{reports:}rows", 1 << 50
	seconds, _, _ := strings.Cut(strings.Trim(redis.Do("time"), "[]"), " ")
	redis.Do("zadd", "tollgate:v1:replicas", farOff, "first", farOff, "earlier@", farOff, "later@", farOff, "staging@staging")
	redis.Do("hset", rows, "later", seconds+`000 {"version": 2, "calls": {"allowed": [5], "denied": [5]}}`, "damaged", "{",
		"uneven", seconds+`000 {"version": 1, "stopped": true, "calls": {"allowed": [1, 2]}, "throttled": [{"entries": [{}], "denials": 1}], "more": 1}`)
	w.awaitOverview("1+3 replicas, 1 versions, 3 allowed, 0 denied, [{=•••••• 1}] []")
	expectText(t, w.get("replicas"), `{"id":"earlier","silent":true},{"id":"first","silent":true},{"id":"later","silent":true}]`, `"reached":true`)

	redis.Kill()
	w.call(1, "e", "k=1")
	expectText(t, w.get("unmatched"), `"alone":"`, `"domain":"e"`, `"replicas_covered":1`)
}

func TestAReportIsBoundedAndHoldsNoValueThatKeysDoNot(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	w := startWatched(t, watchedRules, io.Discard, func(s *config.Settings) { s.Redis.URL = redis.URL() })
	w.call(3, "d", "k="+strings.Repeat("long-secret", 9))
	w.call(3, "d", "a=uncounted-secret,b=bob")
	w.call(3, "d", "unmatched=secret")
	for i := range 100 {
		w.call(1, "d", strconv.Itoa(i)+strings.Repeat(strings.Repeat("<", 200)+"=secret,", 30))
	}
	w.stop()
	report := redis.Do("hvals", "tollgate:v1:{reports:}rows")
	if expectText(t, report, "!secret", `"value":"bob"`, `"keys":["unmatched"]`); len(report) > 33<<10 {
		t.Errorf("the report has %d bytes", len(report))
	}
	for _, key := range []string{"rows", "times"} {
		expectText(t, redis.Do("pttl", "tollgate:v1:{reports:}"+key), "!-")
	}
}

func TestCountersAloneSendNoReportsUntilTheRulesNeedScripts(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	const counted = "domain: d\ndescriptors: [{key: k, rate_limit: {unit: year, requests_per_unit: 1%s}}]"
	w := startWatched(t, fmt.Sprintf(counted, ""), io.Discard, func(s *config.Settings) {
		s.Redis.URL, s.RatelimitKeys, s.Algorithm, s.OnStoreError = redis.URL(), true, backend.FixedWindow, backend.FailError
	})
	w.call(2, "d", "k=1")
	w.awaitOverview("1+0 replicas, 1 versions, 1 allowed, 1 denied, k:1 [{k=1 1}] []")
	expectText(t, w.get("replicas"), "the replicas send Redis no reports")
	expectText(t, redis.Do("info", "commandstats"), "!eval", "!hgetall", "!zrange")

	rules, err := config.Parse([]config.File{{Data: fmt.Appendf(nil, counted, ", algorithm: token_bucket")}}, w.settings.RuleOptions)
	testenv.Must(t, err)
	testenv.Must(t, w.rules.offer(w.rules.sources[0], rules, nil))
	testenv.Eventually(t, "it reports", func() bool { return redis.Do("hlen", "tollgate:v1:{reports:}rows") == "1" })
}
