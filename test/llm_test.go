package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// startGenerated runs Envoy on just what tollgate envoy prints.
func startGenerated(t *testing.T, rules string, flags ...string) proxy {
	t.Helper()
	p := proxy{t: t, addr: testenv.FreeAddr(t)}
	args := append([]string{"envoy", "--rules", rules, "--listen", p.addr, "--service-timeout", "20s"}, flags...)
	generate := exec.Command(binary(t, "tollgate", false), args...)
	var faults strings.Builder
	generate.Stderr = &faults
	config, err := generate.Output()
	if err != nil {
		t.Fatal(faults.String())
	}
	path := testenv.WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), string(config))
	p.process = testenv.Start(t, exec.Command(testenv.Envoy(t), "-c", path, "--concurrency", "1", "--disable-hot-restart"))
	logs(t, p.process, "starting workers")
	p.process.AwaitListening(t, p.addr)
	return p
}

// startMockModel returns the address of the example's model and issuer.
func startMockModel(t *testing.T) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "mock")
	if output, err := exec.Command("go", "build", "-o", program, example("envoy", "llm", "mock")).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	addr := testenv.FreeAddr(t)
	testenv.Start(t, exec.Command(program, "-addr", addr)).AwaitListening(t, addr)
	return addr
}

func mockJWTFlags(model string) []string {
	return []string{"--upstream", model, "--jwks", "http://" + model + "/jwks.json", "--jwt-issuer", "mock", "--jwt-audience", "llm"}
}

// A chatUser calls the model through Envoy.
type chatUser struct {
	t         *testing.T
	url, auth string
}

func newChatUser(t *testing.T, envoy proxy, model, user, tier string) chatUser {
	token := get(t, "http://"+model+"/token?user="+user+"&tier="+tier).body
	return chatUser{t: t, url: "http://" + envoy.addr + "/v1/chat/completions", auth: "Bearer " + token}
}

func chatBody(words int, streams bool) string {
	return fmt.Sprintf(`{"messages": [{"role": "user", "content": %q}], "stream": %t}`, strings.Repeat("word ", words), streams)
}

func (u chatUser) ask(words int, streams bool) reply {
	return send(u.t, http.MethodPost, u.url, chatBody(words, streams), "Authorization", u.auth, "Content-Type", "application/json")
}

// hold starts a stream that lasts until its body is closed.
func (u chatUser) hold() (status int, hangUp func()) {
	request, err := http.NewRequestWithContext(u.t.Context(), http.MethodPost, u.url, strings.NewReader(chatBody(1, true)))
	testenv.Must(u.t, err)
	request.Header = http.Header{"Authorization": {u.auth}, "Content-Type": {"application/json"}, "X-Mock-Pause": {"1h"}}
	response, err := httpClient.Do(request) //nolint:bodyclose // The caller closes it, to hang up.
	testenv.Must(u.t, err)
	return response.StatusCode, func() { _ = response.Body.Close() }
}

// billedTokens sums a consumer's history.
func billedTokens(s *service, id string) (tokens int64) {
	var history adminapi.History
	if json.Unmarshal([]byte(s.api(http.MethodGet, "domains/llm/consumers/"+id+"/history", "").body), &history) != nil {
		return 0
	}
	for _, period := range history.Items {
		more, _ := period.Units["tokens"].Int64()
		tokens += more
	}
	return tokens
}

func TestTheModelExampleOverTwoReplicas(t *testing.T) {
	t.Parallel()
	model := startMockModel(t)
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		rules := example("envoy", "llm", "rules.yaml")
		url := testenv.StartRedis(t).URL()
		a := serve(t, rules, "--redis-url", url)
		b := serve(t, rules, "--redis-url", url)
		envoy := startGenerated(t, rules, append(mockJWTFlags(model), "--service", a.grpc+","+b.grpc)...)
		user := func(name, tier string) chatUser { return newChatUser(t, envoy, model, name, tier) }

		// An admitted request makes a second call when it is over.
		calls := 0.0
		awaitCalls := func(more float64) {
			calls += more
			testenv.Eventually(t, "the receipts are back", func() bool {
				return a.metric("tollgate_calls_total")+b.metric("tollgate_calls_total") >= calls
			})
		}

		forged := user("alice", "free")
		parts := strings.Split(forged.auth, ".")
		parts[1] = strings.Split(user("alice", "pro").auth, ".")[1]
		forged.auth = strings.Join(parts, ".")
		equal(t, "the status with a forged tier", forged.ask(1, false).status, http.StatusUnauthorized)

		// The budget is 2,000. Each answer shows what is left beside its own estimate of 500.
		alice := user("alice", "free")
		for _, step := range []struct {
			words   int
			streams bool
			want    string
		}{{27, false, "200 1500"}, {113, true, "200 1463"}, {1390, true, "200 1340"}, {1, false, "429 440"}} {
			r := alice.ask(step.words, step.streams)
			equal(t, "alice's answer", fmt.Sprint(r.status, " ", r.header.Get("x-ratelimit-remaining")), step.want)
			if r.status == http.StatusOK {
				awaitCalls(2)
			} else {
				awaitCalls(1)
			}
		}
		// Her usage follows her to the plan that a new token names.
		equal(t, "what is left on pro", user("alice", "pro").ask(0, false).header.Get("x-ratelimit-remaining"), "97940")
		awaitCalls(2)

		bob := user("bob", "unheard-of")
		first, hangUp := bob.hold()
		second, _ := bob.hold()
		third, _ := bob.hold()
		equal(t, "the statuses on the default plan", fmt.Sprint(first, second, third), "200 200 429")
		hangUp()
		awaitCalls(4)
		fourth, _ := bob.hold()
		equal(t, "the status once a place is free", fourth, http.StatusOK)
		for range 3 {
			status, _ := user("carol", "pro").hold()
			equal(t, "the status on pro", status, http.StatusOK)
		}

		if a.metric("tollgate_calls_total") == 0 || b.metric("tollgate_calls_total") == 0 {
			t.Error("a replica got no calls")
		}
		b.stop() // which writes its history
		equal(t, "alice's bill", billedTokens(a, "alice"), 37+123+1400+10)
	})
}

func TestAReplicaThatIsKilledLosesNoCallOrReceipt(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, "entries: {user: {header: x-user}}\ndescriptors: [{key: user, rate_limit: {max_concurrent: 1}}]")
	upstream := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(upstream.Close)
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		a, b := serve(t, rules), serve(t, rules)
		envoy := startGenerated(t, rules, "--service", a.grpc+","+b.grpc, "--upstream", upstream.Listener.Addr().String())
		// Envoy's health checks take two seconds to notice.
		b.Kill()
		for i := range 6 {
			equal(t, "the status", envoy.get("/", "x-user", "alice").status, http.StatusNotFound)
			testenv.Eventually(t, "the receipt is back", func() bool { return a.metric("tollgate_calls_total") == float64(2*(i+1)) })
		}
	})
}

func TestAValueThatIsNotUTF8IsLimitedLikeAnyOther(t *testing.T) {
	t.Parallel()
	rules := rulesFile(t, "entries: {user: {header: x-user}, key: {query: key}}\ndescriptors:\n"+yearly("user", 1, "name: n", "per: [user, key]"))
	upstream := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(upstream.Close)
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		envoy := startGenerated(t, rules, "--service", serve(t, rules).grpc, "--upstream", upstream.Listener.Addr().String())
		for _, want := range []int{http.StatusNotFound, http.StatusTooManyRequests} {
			for _, user := range []string{"caf\xe9", "caf\xe8", ""} {
				equal(t, "the status by header", envoy.get("/", "x-user", user).status, want)
			}
			for _, key := range []string{"%e9", "%e8"} {
				equal(t, "the status by parameter", envoy.get("/?key="+key).status, want)
			}
		}
	})
}

const wrongKeyRules = `domain: edge
entries: {ip: {address: {v6_prefix: 64}}}
descriptors:
  - key: ip
    rate_limits: [{unit: year, requests_per_unit: 6}, {max_concurrent: 1}]
---
domain: llm
entries:
  user: {jwt_claim: sub}
  kind: {value: tokens}
meters:
  tokens: {default: 1, settle: {body: usage.total_tokens}}
descriptors:
  - key: user
    rate_limits:
      - {max_concurrent: 1}
      - {unit: second, requests_per_unit: 2, burst: 1, on_exceeded: {action: delay, max_delay: 5s}}
  - key: kind
    reports: tokens
    rate_limit: {name: budget, per: [user], unit: year, requests_per_unit: 100, meter: tokens}
`

func TestGeneratedFiltersCountWrongKeysDelayAndReport(t *testing.T) {
	t.Parallel()
	model := startMockModel(t)
	testenv.OnEnvoysFrom(t, testenv.OldestEnvoy, func(t *testing.T) {
		rules := testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), wrongKeyRules)
		s := serve(t, rules)
		envoy := startGenerated(t, rules, append(mockJWTFlags(model), "--service", s.grpc, "--before-auth", "edge")...)
		alice := newChatUser(t, envoy, model, "alice", "")
		stranger := chatUser{t: t, url: alice.url, auth: "Bearer wrong"}

		// Each filter holds the only place of its limit, so the next request passes only if both receipts came back.
		calls := 0.0
		for i, step := range []struct {
			user   chatUser
			status int
			calls  float64
		}{{alice, 200, 4}, {alice, 200, 4}, {alice, 429, 4}, {stranger, 401, 2}, {stranger, 401, 2}, {stranger, 401, 2}, {stranger, 429, 1}} {
			r := step.user.ask(50, false)
			equal(t, fmt.Sprint("the status of request ", i), r.status, step.status)
			if r.status == http.StatusOK {
				equal(t, "the sets of limit headers", len(r.header.Values("x-ratelimit-limit")), 1)
			}
			calls += step.calls
			s.await(calls, "tollgate_calls_total")
		}
	})
}
