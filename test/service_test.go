package test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

var binDir string

// transport is the gRPC transport of every server that a test does not give its own.
var transport = cmp.Or(os.Getenv("TOLLGATE_GRPC_TRANSPORT"), "framed")

// onBothTransports marks a test whose outcome depends on the transport. test/run finds the
// tests that call it, and runs them a second time on grpc-go's. It looks in the source, so
// the call must be in the test's own function.
func onBothTransports(t *testing.T) {
	t.Helper()
	t.Logf("on the %s transport", transport)
}

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "tollgate-test"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

func builder(dir string, flags ...string) func() error {
	return sync.OnceValue(func() error {
		args := append(append([]string{"build"}, flags...), "-o", filepath.Join(binDir, dir)+"/", "../cmd/...")
		if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, output)
		}
		return nil
	})
}

// Servers run under the race detector when the tests do. Tests that measure
// memory, or need a real flood, use the plain build.
var builds = map[bool]func() error{false: builder("false"), true: builder("true", "-race")}

func binary(t testing.TB, name string, race bool) string {
	t.Helper()
	testenv.Must(t, builds[race]())
	return filepath.Join(binDir, strconv.FormatBool(race), name)
}

// A service is a running tollgate or ratelimit, and a client of it.
type service struct {
	*testenv.Process
	t                 testing.TB
	argv, env         []string
	grpc, http, admin string
	conn              *grpc.ClientConn
}

func newService(t testing.TB) *service {
	s := &service{t: t, grpc: testenv.FreeAddr(t), http: testenv.FreeAddr(t), admin: testenv.FreeAddr(t)}
	s.conn = connect(t, s.grpc, grpc.WithTransportCredentials(insecure.NewCredentials()))
	return s
}

func connect(t testing.TB, target string, security grpc.DialOption) *grpc.ClientConn {
	conn, err := grpc.NewClient(target, security)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// prepare returns a tollgate that is ready to start. A busy test machine must
// not look like a Redis outage, hence the timeout.
func prepare(t testing.TB, race bool, rules string, flags ...string) *service {
	s := newService(t)
	s.argv = append([]string{
		binary(t, "tollgate", race), "serve", "--rules", rules, "--grpc-addr", s.grpc, "--http-addr", s.http, "--admin-addr", s.admin,
		"--drain-delay", "0s", "--store-timeout", "20s",
	}, flags...)
	return s
}

func serve(t testing.TB, rules string, flags ...string) *service {
	t.Helper()
	return prepare(t, raceEnabled, rules, flags...).start()
}

func (s *service) launch() *service {
	cmd := exec.Command(s.argv[0], s.argv[1:]...)
	cmd.Env, cmd.Dir = append([]string{"GORACE=atexit_sleep_ms=0", "TOLLGATE_GRPC_TRANSPORT=" + transport}, s.env...), "/"
	process := testenv.Start(s.t, cmd)
	s.Process = process
	s.t.Cleanup(func() {
		if output := process.Output(); strings.Contains(output, "DATA RACE") || strings.Contains(output, "panic") {
			s.t.Errorf("the server reported a bug:\n%s", output)
		}
	})
	return s
}

func (s *service) start() *service {
	s.t.Helper()
	s.launch().AwaitListening(s.t, s.http)
	s.conn.ResetConnectBackoff()
	return s
}

func (s *service) stop() {
	s.t.Helper()
	s.Signal(syscall.SIGTERM)
	equal(s.t, "the exit status", s.Wait(), 0)
}

func (s *service) try(request *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	return rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, request, grpc.WaitForReady(true))
}

// call asks about the domain "d".
func (s *service) call(descriptors ...string) *rlsv3.RateLimitResponse {
	s.t.Helper()
	response, err := s.try(testenv.Call("d", descriptors...))
	testenv.Must(s.t, err)
	return response
}

func passed(response *rlsv3.RateLimitResponse) bool {
	return response.GetOverallCode() == rlsv3.RateLimitResponse_OK
}

func (s *service) count(calls int, descriptors ...string) (admitted int) {
	s.t.Helper()
	for range calls {
		if passed(s.call(descriptors...)) {
			admitted++
		}
	}
	return admitted
}

func (s *service) remaining(descriptor string) int {
	s.t.Helper()
	return int(s.call(descriptor + " x0").GetStatuses()[0].GetLimitRemaining())
}

func (s *service) metric(name string, labels ...string) float64 {
	s.t.Helper()
	return sumOf(get(s.t, "http://"+s.http+"/metrics").body, name, labels...)
}

// sumOf adds up the series of a metric that have all of the labels.
func sumOf(exposition, name string, labels ...string) (sum float64) {
	for line := range strings.Lines(exposition) {
		matches := strings.HasPrefix(line, name+"{") || strings.HasPrefix(line, name+" ")
		for _, label := range labels {
			matches = matches && strings.Contains(line, label)
		}
		if matches {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			sum += value
		}
	}
	return sum
}

// await waits until a metric has reached a value.
func (s *service) await(least float64, name string, labels ...string) {
	s.t.Helper()
	testenv.Eventually(s.t, fmt.Sprint(name, labels, " reaches ", least), func() bool { return s.metric(name, labels...) >= least })
}

// A reply has the status 0 if the request failed.
type reply struct {
	status int
	header http.Header
	body   string
}

var httpClient = &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 32}}

// send takes headers as names and values in turn.
func send(t testing.TB, method, url, body string, headers ...string) reply {
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return reply{body: err.Error()}
	}
	for i := 0; i < len(headers); i += 2 {
		if request.Header.Add(headers[i], headers[i+1]); headers[i] == "Host" {
			request.Host = headers[i+1]
		}
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return reply{body: err.Error()}
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, string(text)}
}

func get(t testing.TB, url string, headers ...string) reply {
	return send(t, http.MethodGet, url, "", headers...)
}

// run runs the tollgate command to its end.
func run(t testing.TB, args ...string) (status int, output string) {
	t.Helper()
	cmd := exec.Command(binary(t, "tollgate", false), args...)
	cmd.Dir = testenv.Root()
	text, _ := cmd.CombinedOutput()
	return cmd.ProcessState.ExitCode(), string(text)
}

// rulesFile writes rules for the domain "d".
func rulesFile(t testing.TB, rules string) string {
	return testenv.WriteFile(t, filepath.Join(t.TempDir(), "rules.yaml"), "domain: d\n"+rules)
}

// yearly is a rule that regains nothing that a test could notice.
func yearly(key string, limit int, more ...string) string {
	return fmt.Sprintf("- {key: %s, rate_limit: {unit: year, unit_multiplier: 10, requests_per_unit: %d, %s}}\n", key, limit, strings.Join(more, ", "))
}

func ruleList(t testing.TB, rules ...string) string {
	return rulesFile(t, "descriptors:\n"+strings.Join(rules, ""))
}

// keepDoing repeats work on several goroutines until the returned function is called.
func keepDoing(t testing.TB, workers int, work func()) (stop func()) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for ctx.Err() == nil {
				work()
			}
		})
	}
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// inParallel calls work with each number below count.
func inParallel(workers, count int, work func(i int)) {
	var running sync.WaitGroup
	for worker := range workers {
		running.Go(func() {
			for i := worker; i < count; i += workers {
				work(i)
			}
		})
	}
	running.Wait()
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%.3000s", want, text)
		}
	}
}

// onBothBackends gives a test the flags for each backend in turn.
func onBothBackends(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { test(t) })
	t.Run("redis", func(t *testing.T) { test(t, "--redis-url", testenv.StartRedis(t).URL()) })
}

// logs waits for some lines, since a log is written behind whatever it tells of.
func logs(t testing.TB, process interface{ Output() string }, wants ...string) {
	t.Helper()
	for _, want := range wants {
		testenv.Eventually(t, "the log has "+strconv.Quote(want), func() bool { return strings.Contains(process.Output(), want) })
	}
}
