package decision

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

// A rig is a Decider on one backend, with a clock that the test moves.
type rig struct {
	*testing.T
	*Decider
	clock     *testenv.Clock
	options   descriptors.Options
	holds     []time.Duration
	frozen    bool // a hold leaves the clock where it is, as for calls that arrive together
	overflows atomic.Int64
	bansMade  int
	trips     int
}

// onBothBackends runs a scenario in memory and in Redis, with rules for the domain "d".
func onBothBackends(t *testing.T, rules string, scenario func(r *rig)) {
	t.Helper()
	t.Run("memory", func(t *testing.T) { scenario(inMemory(t, rules)) })
	t.Run("redis", func(t *testing.T) {
		clock := testenv.NewClock()
		store, err := redis.Open(redis.Options{URL: testenv.StartRedis(t).URL(), Timeout: time.Minute, Log: quiet, Clock: clock.Now})
		testenv.Must(t, err)
		defer store.Close()
		scenario(newRig(t, store, clock, rules))
	})
}

func inMemory(t *testing.T, rules string) *rig {
	clock := testenv.NewClock()
	return newRig(t, memory.New(100_000, clock.Now), clock, rules)
}

func newRig(t *testing.T, store backend.Store, clock *testenv.Clock, rules string) *rig {
	r := &rig{T: t, clock: clock}
	overflowed := func(string) { r.overflows.Add(1) }
	r.Decider = New(Options{
		Store: store, Answers: config.DefaultSettings().Answers, MaxHeld: 100,
		Bans: banlist.New(banlist.Options{Now: clock.Now}), Banned: func(*bans.Ban, *config.Limit) { r.bansMade++ },
		Tripped:    func() { r.trips++ },
		Overflowed: overflowed, Learned: learning.New(learning.Options{Now: clock.Now, Overflowed: overflowed}),
		Clock: Clock{Now: clock.Now, After: func(d time.Duration) <-chan time.Time {
			if r.holds = append(r.holds, d); !r.frozen {
				clock.Advance(d)
			}
			return time.After(0)
		}},
	})
	r.load(rules)
	return r
}

// loseStore leaves calls to on_store_error.
func (r *rig) loseStore() {
	r.Store = &backend.Fallback{Shared: downStore{}, Local: memory.New(100, r.clock.Now), Replicas: func() int { return 1 }, Failed: func(error) {}}
}

func oneLimit(limit string) string {
	return "descriptors: [{key: k, rate_limit: {" + limit + "}}]"
}

func (r *rig) load(rules string) {
	r.Helper()
	parsed, err := config.Parse([]config.File{{Name: "rules", Data: []byte("domain: d\n" + rules)}}, r.options.RuleOptions)
	testenv.Must(r, err)
	r.SetRules(descriptors.Compile(parsed, r.options))
}

func (r *rig) send(ctx context.Context, request *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	d := Acquire()
	defer d.Release()
	var err error
	if d.Message, err = proto.Marshal(request); err != nil {
		return nil, err
	}
	if err := r.Decide(ctx, d); err != nil {
		return nil, err
	}
	return d.Response.Proto()
}

func (r *rig) call(descriptors ...string) *rlsv3.RateLimitResponse {
	r.Helper()
	response, err := r.send(r.Context(), testenv.Call("d", descriptors...))
	testenv.Must(r, err)
	return response
}

func (r *rig) expect(want string, descriptors ...string) *rlsv3.RateLimitResponse {
	r.Helper()
	response := r.call(descriptors...)
	if got := testenv.Summary(response); got != want {
		r.Errorf("%q\n got %s\nwant %s", descriptors, got, want)
	}
	return response
}

func (r *rig) count(calls int, descriptors ...string) (passed int) {
	r.Helper()
	for range calls {
		if r.call(descriptors...).GetOverallCode() == rlsv3.RateLimitResponse_OK {
			passed++
		}
	}
	return passed
}

func (r *rig) admits(want, calls int, descriptors ...string) {
	r.Helper()
	if got := r.count(calls, descriptors...); got != want {
		r.Errorf("%q: %d of %d calls passed, want %d", descriptors, got, calls, want)
	}
}

// used returns the tokens gone from a descriptor's first bucket.
func (r *rig) used(descriptor string) int64 {
	r.Helper()
	d := new(Decision)
	d.Message, _ = proto.Marshal(testenv.Call("d", descriptor+" x0"))
	testenv.Must(r, r.Decide(r.Context(), d))
	return d.Checks[0].Result.Used
}

func (r *rig) equal(what string, got, want any) {
	r.Helper()
	if got != want {
		r.Errorf("%s is %v, want %v", what, got, want)
	}
}

func header(headers []*corev3.HeaderValue, name string) (value string) {
	for _, h := range headers {
		if h.GetKey() == name {
			value += h.GetValue()
		}
	}
	return value
}

func note(response *rlsv3.RateLimitResponse, key string) string {
	return response.GetDynamicMetadata().GetFields()[key].GetStringValue()
}

func shortReceipt(response *rlsv3.RateLimitResponse, meter string) string {
	return response.GetDynamicMetadata().GetFields()["receipts"].GetStructValue().GetFields()[meter].GetStringValue()
}
