package test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A chatService is the concurrency example on one replica, with an upstream that answers only
// when it is let.
type chatService struct {
	*pair
	tollgate *service
	model    *slowModel
	envoy    proxy
}

func startChatService(t *testing.T, ruleEdits, envoyEdits []string, flags ...string) *chatService {
	rules := testenv.ReadFile(t, example("envoy", "concurrency", "rules.yaml"))
	rules = strings.NewReplacer(append(ruleEdits, lastingBudget...)...).Replace(rules)
	s := serve(t, testenv.WriteFile(t, t.TempDir()+"/rules.yaml", rules), flags...)
	model, edits := startModel(t)
	config := testenv.ReadFile(t, example("envoy", "concurrency", "envoy.yaml"))
	return &chatService{
		pair:     &pair{T: t, replicas: [2]*service{s, s}},
		tollgate: s,
		model:    model,
		envoy:    startEnvoy(t, config, s, append(edits, envoyEdits...)...),
	}
}

// warmUp has Envoy connect to Tollgate, by a request that is not Alice's.
func (c *chatService) warmUp() {
	go func() { c.model.let <- struct{}{} }()
	c.envoy.get("/", "x-user", "bob")
	testenv.Eventually(c, "the upstream is idle", func() bool { return c.model.inFlight.Load() == 0 })
}

// budgetChecks counts the checks of the budget that had a result.
func (c *chatService) budgetChecks(result string) int {
	return int(c.tollgate.metric("tollgate_decisions_total", `limit="budget"`, `result="`+result+`"`))
}

func TestQuickHangUpsLeaveNoPlaceHeldAndNoEstimate(t *testing.T) {
	if transport != "framed" {
		t.Skip("grpc-go does not tell of a reset that follows the answer")
	}
	onBothBackends(t, func(t *testing.T, flags ...string) {
		c := startChatService(t, nil, nil, flags...)
		c.warmUp()
		for i := range 150 {
			conn, err := net.Dial("tcp", c.envoy.addr)
			testenv.Must(t, err)
			_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\nx-user: alice\r\n\r\n")
			// Some hang up at once, and others about when the answer is on its way.
			for range i % 3 {
				c.tollgate.metric("tollgate_calls_total")
			}
			_ = conn.Close()
			c.tollgate.metric("tollgate_calls_total")
		}

		// Envoy sends a receipt, with no amount, for exactly the requests that it went on with.
		var granted, forwarded int
		testenv.Eventually(t, "only the forwarded requests have an estimate, and none has a place", func() bool {
			const bobsCalls = 2
			granted = c.budgetChecks("allowed") - 1
			requests := granted + c.budgetChecks("denied_elsewhere")
			forwarded = int(c.tollgate.metric("tollgate_calls_total")) - requests - bobsCalls
			places, budget, _ := strings.Cut(c.tollgate.print("usage", "--json", "llm", "user=alice"), `"name":"budget"`)
			return strings.Contains(places, `"remaining":2,`) && strings.Contains(budget, fmt.Sprintf(`"remaining":%d,`, 100_000-200*forwarded))
		})
		t.Logf("%d calls were granted, and Envoy used %d of the answers", granted, forwarded)
		equal(t, "whether any answer went unused", forwarded < granted, true)
	})
}

func TestAHangUpInAQueueIsUndone(t *testing.T) {
	onBothTransports(t)
	onBothBackends(t, func(t *testing.T, flags ...string) {
		queue := "      - {name: queue, unit: second, unit_multiplier: 10, requests_per_unit: 1, burst: 5, algorithm: leaky_bucket}\n"
		c := startChatService(t, []string{"meter: tokens}\n", "meter: tokens}\n" + queue}, []string{"timeout: 0.25s", "timeout: 600s"}, flags...)
		c.warmUp()
		go func() { c.model.let <- struct{}{} }()
		equal(t, "the first status", chat(t.Context(), c.envoy), http.StatusOK)
		c.awaitLeft(2, 100_000-50)

		leaving, hangUp := context.WithCancel(t.Context())
		go chat(leaving, c.envoy)
		c.awaitLeft(1, 100_000-50-200)
		hangUp()
		if transport == "framed" {
			c.awaitLeft(2, 100_000-50)
		} else {
			c.awaitLeft(2, 100_000-50-200)
		}
	})
}

// Envoy lets these requests through, and sends no receipt.
func TestAfterEnvoysTimeoutThePlaceIsFreedAndTheEstimateStands(t *testing.T) {
	if transport != "framed" {
		t.Skip("grpc-go may drop a call that it reads with its reset, or answer it first")
	}
	onBothBackends(t, func(t *testing.T, flags ...string) {
		failOpen := []string{"timeout: 0.25s", "timeout: 1s", "failure_mode_deny: true", "failure_mode_deny: false"}
		c := startChatService(t, nil, failOpen, flags...)
		c.warmUp()
		for round := 1; round <= 3; round++ {
			// Tollgate reads each call together with its reset, as it might those of a hang-up.
			c.tollgate.Signal(syscall.SIGSTOP)
			testenv.Eventually(t, "Tollgate has stopped", func() bool { return isStopped(t, c.tollgate) })
			for range 2 {
				go chat(t.Context(), c.envoy)
			}
			testenv.Eventually(t, "both are being served", func() bool { return c.model.inFlight.Load() == int64(2*round) })
			c.tollgate.Signal(syscall.SIGCONT)

			freed := func() float64 {
				return c.tollgate.metric("tollgate_decisions_total", `limit="at once"`, `result="adjusted"`)
			}
			// Bob's place was the first.
			testenv.Eventually(t, "both are undone", func() bool {
				return int(freed()) == c.budgetChecks("allowed") && c.budgetChecks("allowed") == 1+2*round
			})
			c.awaitLeft(2, 100_000-2*200*round)
		}
	})
}

func isStopped(t *testing.T, s *service) bool {
	var status syscall.WaitStatus
	_, err := syscall.Wait4(s.Cmd.Process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
	testenv.Must(t, err)
	return status.Stopped()
}

// A client that reset a stream whose answer it had used would lose places that are in use.
func TestClientsKeepThePlacesOfAnswersThatTheyUse(t *testing.T) {
	onBothTransports(t)
	const calls = 200
	throughEnvoy := func(t *testing.T, s *service, edits ...string) {
		// With no action that sends receipts, only an undoing could free a place.
		edits = append(edits, "apply_on_stream_done: true", "apply_on_stream_done: false", "fixed_delay: 2s", "fixed_delay: 0.001s")
		envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "concurrency", "envoy.yaml")), s, edits...)
		inParallel(8, calls, func(int) { equal(t, "the status", chat(t.Context(), envoy), http.StatusOK) })
	}
	request := testenv.Call("llm", "user=alice")
	for name, client := range map[string]func(*testing.T, *service){
		"envoy_grpc": func(t *testing.T, s *service) { throughEnvoy(t, s) },
		"google_grpc": func(t *testing.T, s *service) {
			throughEnvoy(t, s, "envoy_grpc: {cluster_name: tollgate}", "google_grpc: {stat_prefix: tollgate, target_uri: 'ipv4:"+s.grpc+"'}")
		},
		"grpc-go": func(t *testing.T, s *service) {
			inParallel(8, calls, func(int) {
				_, err := s.try(request)
				equal(t, "the error", err, nil)
			})
		},
		"grpcio": func(t *testing.T, s *service) {
			message, err := proto.Marshal(request)
			testenv.Must(t, err)
			python := exec.Command(testenv.Tool(t, "python-grpcio"), "-c", `
import sys, grpc
request = sys.stdin.buffer.read()
with grpc.insecure_channel("ipv4:" + sys.argv[1], [("grpc.enable_http_proxy", 0)]) as channel:
    ask = channel.unary_unary(sys.argv[2])
    for call in [ask.future(request, timeout=60) for _ in range(100)]: call.result()
    for _ in range(100): ask(request)`, s.grpc, shouldRateLimit)
			python.Stdin = strings.NewReader(string(message))
			testenv.Must(t, python.Run())
		},
	} {
		t.Run(name, func(t *testing.T) {
			rules := "domain: llm\ndescriptors: [{key: user, rate_limit: {max_concurrent: 1000}}]"
			s := serve(t, testenv.WriteFile(t, t.TempDir()+"/rules.yaml", rules))
			client(t, s)
			contains(t, s.print("usage", "--json", "llm", "user=alice"), fmt.Sprintf(`"remaining":%d,`, 1000-calls))
		})
	}
}
