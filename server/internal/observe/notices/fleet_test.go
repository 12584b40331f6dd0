package notices

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/server/internal/state/settled"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

// A receiver is a webhook that needs no socket, so that it can run on a virtual clock.
type receiver struct {
	// answer, if set, gives each attempt its status.
	answer func(*http.Request, []byte) int

	mu       sync.Mutex
	attempts []attempt
	results  map[string]int
}

type attempt struct {
	at     time.Time
	header http.Header
	body   []byte
}

func (r *receiver) RoundTrip(request *http.Request) (*http.Response, error) {
	body, _ := io.ReadAll(request.Body)
	r.mu.Lock()
	r.attempts = append(r.attempts, attempt{at: time.Now(), header: request.Header, body: body})
	r.mu.Unlock()
	status := http.StatusOK
	if r.answer != nil {
		status = r.answer(request, body)
	}
	if err := request.Context().Err(); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: status, Body: io.NopCloser(new(bytes.Buffer))}, nil
}

func (r *receiver) count(result string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.results == nil {
		r.results = map[string]int{}
	}
	r.results[result]++
}

// take returns the attempts since it was last called.
func (r *receiver) take() []attempt {
	r.mu.Lock()
	defer r.mu.Unlock()
	attempts := r.attempts
	r.attempts = nil
	return attempts
}

func (r *receiver) webhook(t *testing.T, secret, secretFile string) *Webhook {
	webhook, err := NewWebhook("http://127.0.0.1/hook", secret, secretFile)
	testenv.Must(t, err)
	webhook.client.Transport = r
	return webhook
}

// A countingStore counts the calls to a store.
type countingStore struct {
	backend.Store
	calls atomic.Int64
}

func (s *countingStore) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	s.calls.Add(1)
	return s.Store.Take(deadline, requests, results)
}

// A fleet is two replicas that share a store, a policy and a webhook.
type fleet struct {
	*testing.T
	receiver
	clock    *testenv.Clock
	redis    *testenv.Redis // nil in memory
	store    backend.Store
	flights  FlightLog
	policy   *policy.Store
	replicas []*testReplica
	// asked is the store as the notices see it.
	asked *countingStore
	posts []thresholdNotice
}

type testReplica struct {
	decider    *decision.Decider
	notifier   *Notifier
	thresholds *Thresholds
}

// inBothStores runs a test in memory, and on a Redis.
func inBothStores(t *testing.T, rules string, test func(*fleet)) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { test(newFleet(t, rules, nil)) })
	t.Run("redis", func(t *testing.T) { test(newFleet(t, rules, testenv.StartRedis(t))) })
}

func newFleet(t *testing.T, rules string, server *testenv.Redis) *fleet {
	f := &fleet{T: t, clock: testenv.NewClock(), redis: server, flights: FlightsInMemory()}
	f.clock.Set(time.Date(2027, time.January, 4, 0, 0, 0, 0, time.UTC))
	f.store = memory.New(10_000, f.clock.Now)
	if server != nil {
		shared, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Log: quiet, Clock: f.clock.Now})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = shared.Close() })
		f.store = &backend.Fallback{Shared: shared, Local: f.store, Replicas: func() int { return 2 }, Failed: func(error) {}}
		f.flights = FlightsInRedis(redisdoor.Door{Store: shared})
	}
	f.asked = &countingStore{Store: f.store}
	f.policy = policy.New(new(policy.Volatile), policy.Options{Now: f.clock.Now, Failed: func() {}, Overflowed: func() {}})
	go f.policy.Run(t.Context())
	f.replicas = []*testReplica{f.newReplica(), f.newReplica()}
	f.load(rules)
	return f
}

func (f *fleet) newReplica() *testReplica {
	r := &testReplica{notifier: NewNotifier(f.webhook(f.T, "", ""), f.asked, quiet, f.count)}
	r.thresholds = NewThresholds(r.notifier, f.asked, f.flights, f.clock.Now, func() { f.Error("a bound was reached") })
	r.decider = decision.New(decision.Options{
		Store:         f.store,
		Policy:        f.policy,
		PolicyTimeout: time.Minute,
		Learned:       learning.New(learning.Options{Now: f.clock.Now}),
		Settled:       settled.NewRegister(f.store, nil),
		Clock:         decision.Clock{Now: f.clock.Now},
		Observers:     []decision.Observer{r.notifier, r.thresholds},
	})
	r.thresholds.Attach(r.decider)
	return r
}

func (f *fleet) load(text string) {
	rules, err := config.Parse([]config.File{{Name: "rules", Data: []byte("domain: d\n" + text)}}, config.RuleOptions{})
	testenv.Must(f, err)
	for _, r := range f.replicas {
		r.decider.SetRules(descriptors.Compile(rules, descriptors.Options{}))
	}
}

func (f *fleet) decision(descriptors ...string) *decision.Decision {
	message, err := proto.Marshal(testenv.Call("d", descriptors...))
	testenv.Must(f, err)
	return &decision.Decision{Message: message}
}

// call makes a call on a replica a millisecond after the last, and returns its receipt.
func (f *fleet) call(replica int, descriptors ...string) string {
	f.clock.Advance(time.Millisecond)
	d := f.decision(descriptors...)
	testenv.Must(f, f.replicas[replica].decider.Decide(f.Context(), d))
	return d.IssuedReceipt()
}

// calls makes some calls, on the replicas in turn.
func (f *fleet) calls(count int, descriptors ...string) {
	for i := range count {
		f.call(i%2, descriptors...)
	}
}

func (f *fleet) settle(replica int, receipt, meter string, amount int) {
	f.call(replica, fmt.Sprintf("tollgate.receipt=%s,meter=%s,amount=%d", receipt, meter, amount))
}

func (f *fleet) reset(replica int, descriptor string) {
	decider := f.replicas[replica].decider
	d := f.decision(descriptor)
	testenv.Must(f, decider.Match(d))
	testenv.Must(f, decider.Inspect(f.Context(), d, func(string, descriptors.Holder) bool { return true }))
}

// work does the background's rounds of two seconds.
func (f *fleet) work() {
	for range 8 {
		for _, r := range f.replicas {
			r.thresholds.recordFlights(f.Context())
		}
		f.clock.Advance(judgeAfter)
		for _, r := range f.replicas {
			r.thresholds.judgeDue(f.Context(), f.clock.Now())
			r.notifier.outbox.unfinished.Wait()
		}
	}
}

// expect lets the background work, and compares the new posts with some such as "80% 8/10".
func (f *fleet) expect(when string, want ...string) {
	f.Helper()
	f.work()
	var got []string
	for _, a := range f.take() {
		var n thresholdNotice
		testenv.Must(f, json.Unmarshal(a.body, &n))
		if slices.ContainsFunc(f.posts, func(earlier thresholdNotice) bool { return earlier.ID == n.ID }) {
			f.Errorf("%s, the id %s is used again", when, n.ID)
		}
		f.posts = append(f.posts, n)
		got = append(got, strings.TrimSpace(fmt.Sprintf("%v%% %v/%v %s", n.Threshold, n.Used, n.Amount, n.Reason)))
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		f.Errorf("%s, the posts are %q, want %q", when, got, want)
	}
}
