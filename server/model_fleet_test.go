package server

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	goredis "github.com/redis/go-redis/v9"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/test/model"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A fleet is a model.Fleet of servers with no listeners, in a synctest bubble. Its
// clock stands still while any of them waits for Redis, so nothing times out.
type fleet struct {
	t        *testing.T
	redis    *goredis.Client
	settings config.Settings
	rules    *config.Rules
	records  map[policy.Key]*policy.Record
	replicas []*replica
	// wiped is set once Redis has come back empty.
	wiped bool
}

func startFleet(t *testing.T, redisAddr string, s model.Setup, rules string) *fleet {
	// The bubble's clock leaps to the start, since nothing is running yet.
	time.Sleep(time.Until(s.Start))
	f := &fleet{t: t, settings: config.DefaultSettings(), records: map[policy.Key]*policy.Record{}}
	f.settings.AdminAddr, f.settings.Tracing.On, f.settings.MaxBuckets = "", false, 1000
	f.settings.Answers.Shadow = s.ShadowMode
	f.settings.Answers.RetryAfter = true
	f.settings.StoreTimeout = time.Minute // sockets keep real time
	if s.Redis {
		// A client cannot be shared between bubbles.
		f.redis = goredis.NewClient(&goredis.Options{Addr: redisAddr, ReadTimeout: time.Minute})
		t.Cleanup(func() { testenv.Must(t, f.redis.Close()) })
		f.tellRedis("flushall")
		f.tellRedis("acl", "setuser", "fleet", "on", ">fleet", "~*", "+@all")
		f.settings.Redis.URL = "redis://fleet:fleet@" + redisAddr
	} else {
		f.settings.DataDir, f.settings.SnapshotInterval = t.TempDir(), time.Hour
	}
	f.Reload(rules)
	t.Cleanup(func() {
		for _, r := range f.replicas {
			f.stop(r)
		}
	})
	for range s.Replicas {
		f.replicas = append(f.replicas, f.start())
	}
	return f
}

func (f *fleet) start() *replica {
	r := newReplica(f.settings, slog.New(slog.DiscardHandler), realClock)
	r.redisClock = time.Now
	testenv.Must(f.t, r.start(f.rules, nil))
	return r
}

func (f *fleet) stop(r *replica) { testenv.Must(f.t, r.stop()) }

func (f *fleet) tellRedis(command ...any) {
	testenv.Must(f.t, f.redis.Do(f.t.Context(), command...).Err())
}

func (f *fleet) Sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (f *fleet) Reload(rules string) {
	var err error
	if f.rules, err = config.Parse([]config.File{{Data: []byte(rules)}}, f.settings.RuleOptions); err != nil {
		f.t.Fatalf("%v in\n%s", err, rules)
	}
	for _, r := range f.replicas {
		testenv.Must(f.t, r.rules.offer(r.rules.sources[0], f.rules, nil))
	}
}

func (f *fleet) Restart(replica int) {
	// This is replica.stop, with a wait for the calls in progress where its listeners would have one.
	old := f.replicas[replica]
	old.decider.ReleaseHeld()
	synctest.Wait()
	testenv.Must(f.t, old.life.end())
	f.replicas[replica] = f.start()
}

func (f *fleet) SetRecord(replica int, r model.Record) {
	key := policy.Key{Kind: policy.Consumer, Domain: model.Domain, ID: r.ID}
	if r.IsGroup {
		key.Kind = policy.Group
	}
	f.records[key] = &policy.Record{Plan: r.Plan, Group: r.Group, CycleDay: r.CycleDay, Overrides: map[string]config.Amount{}}
	for name, amount := range r.Overrides {
		f.records[key].Overrides[name] = config.Amount(amount * float64(config.One))
	}
	testenv.Must(f.t, f.replicas[replica].stores.policy.Write(f.t.Context(), policy.Entry{Key: key, Record: f.records[key]}))
}

// SetOutage makes every command fail at once.
func (f *fleet) SetOutage(on bool) {
	if !on {
		f.tellRedis("acl", "setuser", "fleet", "+@all")
		return
	}
	f.tellRedis("acl", "setuser", "fleet", "-@all")
}

func (f *fleet) WipeRedis() {
	f.wiped = true
	f.tellRedis("flushall")
	for key, record := range f.records {
		testenv.Must(f.t, f.replicas[0].stores.policy.Write(f.t.Context(), policy.Entry{Key: key, Record: record}))
	}
}

func (f *fleet) Call(replica int, call model.Call) model.Answer {
	ctx, cancel := context.WithTimeout(f.t.Context(), call.Timeout)
	defer cancel()
	switch {
	case call.HangsUp && call.HangsUpAfter == 0:
		cancel()
	case call.HangsUp:
		defer time.AfterFunc(call.HangsUpAfter, cancel).Stop()
	}
	d := f.decisionFor(call)
	defer d.Release()
	decider := f.replicas[replica].decider
	if !decider.Begin(d) {
		decider.Finish(ctx, d)
	}
	if d.Err != nil {
		return model.Answer{Err: d.Err}
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		// The framed transport does this for a stream that is reset before Envoy's timeout.
		decider.Undo(d.IssuedReceipt(), decision.NotForwarded)
	}
	encoded, err := d.Response.Append(nil)
	testenv.Must(f.t, err)
	var response rlsv3.RateLimitResponse
	testenv.Must(f.t, proto.Unmarshal(encoded, &response))

	metadata := response.GetDynamicMetadata().GetFields()
	answer := model.Answer{
		Denied: response.GetOverallCode() != rlsv3.RateLimitResponse_OK, Checks: checksOf(d),
		Receipt: metadata["receipt_"+model.Domain].GetStringValue(), ShortReceipts: map[string]string{},
	}
	answer.Over = d.Over
	for _, header := range response.GetResponseHeadersToAdd() {
		if header.GetKey() == "retry-after" {
			answer.RetryAfter, err = time.ParseDuration(header.GetValue() + "s")
			testenv.Must(f.t, err)
		}
	}
	answer.BansAlone = len(d.Checks) > 0 && !slices.ContainsFunc(d.Checks, func(c decision.Check) bool {
		return c.Result.At != 0 || c.Result.Fallback || c.Refusal != descriptors.Banned
	})
	for meter, text := range metadata["receipts"].GetStructValue().GetFields() {
		answer.ShortReceipts[meter] = text.GetStringValue()
	}
	return answer
}

func (f *fleet) DryRun(replica int, call model.Call) model.Forecast {
	ctx, cancel := context.WithTimeout(f.t.Context(), call.Timeout)
	defer cancel()
	d := f.decisionFor(call)
	defer d.Release()
	decider := f.replicas[replica].decider
	testenv.Must(f.t, decider.Match(d))
	outcome, err := decider.DryRun(ctx, d, 0)
	verdict := outcome.Verdict
	// A rule in shadow is over no limit that counts.
	wouldDeny := verdict == adminapi.WouldBeThrottled && !outcome.Check.Shadow && outcome.Check.Enforced()
	forecast := model.Forecast{
		Err:         err,
		Denied:      verdict.Denies(),
		Over:        verdict.Denies() || wouldDeny,
		Never:       verdict == adminapi.Never,
		AwaitsPlace: verdict == adminapi.Held && outcome.Wait == 0,
	}
	if verdict != adminapi.WouldBeThrottled {
		forecast.Wait = outcome.Wait
	}
	return forecast
}

func (f *fleet) LiftBans(replica int) {
	list := f.replicas[replica].decider.Bans
	testenv.Must(f.t, list.Sync(f.t.Context()))
	for _, ban := range list.InForce() {
		_, err := list.Lift(f.t.Context(), ban.Bucket)
		testenv.Must(f.t, err)
	}
}

func (f *fleet) Look(replica int, call model.Call) model.Answer { return f.inspect(replica, call, nil) }

func (f *fleet) Reset(replica int, call model.Call) model.Answer {
	return f.inspect(replica, call, func(string, descriptors.Holder) bool { return true })
}

func (f *fleet) inspect(replica int, call model.Call, reset decision.Choice) model.Answer {
	d, decider := f.decisionFor(call), f.replicas[replica].decider
	defer d.Release()
	testenv.Must(f.t, decider.Match(d))
	d.KeepSkipped = true
	for i := range d.Items {
		d.Items[i].Consumer.EveryPlan = reset != nil
	}
	if err := decider.Inspect(f.t.Context(), d, reset); err != nil {
		return model.Answer{Err: err}
	}
	return model.Answer{Checks: checksOf(d)}
}

func (f *fleet) decisionFor(call model.Call) *decision.Decision {
	request := &rlsv3.RateLimitRequest{Domain: model.Domain}
	for _, d := range call.Descriptors {
		descriptor := &commonv3.RateLimitDescriptor{IsNegativeHits: d.Refund}
		if !d.OmitsHits {
			descriptor.HitsAddend = wrapperspb.UInt64(uint64(d.Hits))
		}
		for _, entry := range d.Entries {
			descriptor.Entries = append(descriptor.Entries, &commonv3.RateLimitDescriptor_Entry{Key: entry.Key, Value: entry.Value})
		}
		if o := d.Override; o.Amount > 0 {
			descriptor.Limit = &commonv3.RateLimitDescriptor_RateLimitOverride{
				RequestsPerUnit: uint32(o.Amount), Unit: typev3.RateLimitUnit_SECOND, UnitMultiplier: wrapperspb.UInt32(uint32(o.Seconds)),
			}
		}
		request.Descriptors = append(request.Descriptors, descriptor)
	}
	d := decision.Acquire()
	var err error
	d.Message, err = proto.Marshal(request)
	testenv.Must(f.t, err)
	return d
}

func checksOf(d *decision.Decision) (checks []model.Check) {
	for _, c := range d.Checks {
		checks = append(checks, model.Check{
			Descriptor: c.Item, Limit: strings.TrimSpace(string(c.Holder) + " " + c.Limit.Label),
			Weight: c.ExactWeight().Float(), Remaining: c.Remaining().Float(), At: time.UnixMicro(c.Result.At),
			Exceeded: c.Result.Denied, TooHeavy: c.Refusal == descriptors.TooHeavy, Growing: c.Refusal == descriptors.Growing,
			Banned: c.Refusal == descriptors.Banned, Surging: c.Result.Surging, Wait: c.Result.Wait,
			Remembered: c.Result.Remembered, Fallback: c.Result.Fallback, Zero: c.Refusal == descriptors.ZeroLimit,
		})
	}
	return checks
}
