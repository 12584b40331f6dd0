package metering

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const rules = `domain: d
meters: {tokens: {default: 100, weights: [{match: {free: "*"}, weight: skip}]}}
plans:
  basic:
  - {name: calls, unit: year, requests_per_unit: 6}
  - {name: budget, unit: year, requests_per_unit: 10000, meter: tokens}
  - {name: burst, unit: month, requests_per_unit: 10000, meter: tokens}
  soft: [{name: included, unit: year, requests_per_unit: 150, meter: tokens, on_exceeded: {action: flag}}]
  postpaid: [{name: budget, unit: year, requests_per_unit: 150, meter: tokens, charge: always}]
  plain: [{name: calls, unit: year, requests_per_unit: 1e9}]
  boundless: [{name: calls, unlimited: true}]
  guarded:
  - {name: open, max_concurrent: 1}
  - {name: budget, unit: year, requests_per_unit: 10000, meter: tokens, max_acceleration: {rate: 5000, unit: minute}}
  rough: [{name: budget, unit: hour, requests_per_unit: 10000, meter: tokens, consistency: estimated}]
  team: [{name: pool, unit: year, requests_per_unit: 500, meter: tokens}]
descriptors:
- {key: app, plan: {by: app, default: basic, history: true}, descriptors: [{key: heavy, cost: 2.5, plan: {by: app, default: basic, history: true}}]}
- {key: trial, shadow_mode: true, plan: {by: trial, default: basic, history: true}}
- {key: private, plan: {by: private, default: basic}}
- {key: ip, rate_limit: {unit: year, requests_per_unit: 1}}`

// A rig is one replica. Those made from another share its stores.
type rig struct {
	*testing.T
	*decision.Decider
	clock    *testenv.Clock
	recorder *history.Recorder
	rules    string
}

func newRig(t *testing.T) *rig { return newRigWith(t, rules) }

func newRigWith(t *testing.T, rules string) *rig {
	clock, table := testenv.NewClock(), new(policy.Volatile)
	records := policy.New(table, policy.Options{Now: clock.Now, Failed: func() {}, Overflowed: func() {}})
	go records.Run(t.Context())
	r := &rig{T: t, rules: rules, clock: clock, recorder: history.NewRecorder(history.Options{
		Store: history.NewMemory(1<<20, clock.Now), Registry: history.Policy{Store: records},
		Bounds: history.DefaultBounds, Now: clock.Now, Log: slog.New(slog.DiscardHandler),
	})}
	routeTo := func(store backend.Store) backend.Split {
		return func(*backend.Request) backend.Route { return backend.Route{Store: store, Local: true} }
	}
	exact := routeTo(memory.New(1000, clock.Now))
	isEstimated := func(r *backend.Request) bool { return r.Shape.Algorithm == backend.Estimated }
	return r.start(decision.Options{
		Store: exact.Except(isEstimated, routeTo(estimated.New(estimated.Options{MaxBuckets: 1000, Now: clock.Now}))), Policy: records, PolicyTimeout: time.Minute, Answers: config.DefaultSettings().Answers,
		Learned: learning.New(learning.Options{Now: clock.Now, Overflowed: func(string) {}}), Overflowed: func(string) {},
		Bans: banlist.New(banlist.Options{Now: clock.Now}), Banned: func(*bans.Ban, *config.Limit) {},
		Clock: decision.Clock{Now: clock.Now, After: time.After},
	})
}

func (r rig) start(options decision.Options) *rig {
	settings := config.DefaultSettings()
	parsed, err := config.Parse([]config.File{{Data: []byte(r.rules)}}, settings.RuleOptions)
	testenv.Must(r, err)
	index := descriptors.Compile(parsed, descriptors.Options{RuleOptions: settings.RuleOptions})
	r.recorder.Keep(Retentions(parsed))
	options.Observers = []decision.Observer{&Observer{Recorder: r.recorder, Rules: func() *descriptors.Index { return index }}}
	r.Decider = decision.New(options)
	r.SetRules(index)
	return &r
}

func (r *rig) another() *rig { return r.start(r.Options) }

func (r *rig) put(kind policy.Kind, id string, record policy.Record) {
	testenv.Must(r, r.Policy.Write(r.Context(), policy.Entry{Key: policy.Key{Kind: kind, Domain: "d", ID: id}, Record: &record}))
}

func (r *rig) prepare(descriptors ...string) *decision.Decision {
	message, err := proto.Marshal(testenv.Call("d", descriptors...))
	testenv.Must(r, err)
	return &decision.Decision{Message: message}
}

func (r *rig) call(descriptors ...string) *decision.Decision {
	r.Helper()
	d := r.prepare(descriptors...)
	testenv.Must(r, r.Decide(r.Context(), d))
	return d
}

func (r *rig) repeat(times int, descriptors ...string) {
	for range times {
		r.call(descriptors...)
	}
}

func (r *rig) settle(d *decision.Decision, total int, more ...string) {
	r.Helper()
	r.call(append(more, fmt.Sprintf("tollgate.receipt=%s,meter=tokens x%d", wholeReceipt(d), total))...)
}

func shortReceipt(d *decision.Decision) string {
	response, _ := d.Response.Proto()
	return response.GetDynamicMetadata().GetFields()["receipts"].GetStructValue().GetFields()["tokens"].GetStringValue()
}

// expect checks each hour with usage, given as allowed, denied, requests and the figures.
func (r *rig) expect(id string, want ...string) {
	r.Helper()
	periods, _, err := r.recorder.Domain("d").Periods(context.Background(), id, time.Time{}, r.clock.Now().Add(time.Hour), history.Hour)
	testenv.Must(r, err)
	var got []string
	for _, p := range periods {
		var figures []string
		for _, f := range p.Figures {
			figures = append(figures, fmt.Sprintf(" %c:%v=%v", f.Kind, f.Name, f.Quantity))
		}
		slices.Sort(figures)
		got = append(got, fmt.Sprint(p.Allowed, p.Denied, p.Requests)+strings.Join(figures, ""))
	}
	if !slices.Equal(got, want) {
		r.Errorf("the history of %.20s: got %q, want %q", id, got, want)
	}
}

func TestCallsAreCountedOnceAndDenialsByTheirLimit(t *testing.T) {
	r := newRig(t)
	r.repeat(2, "app=alice", "ip=1")
	r.call("app=alice", "app=alice,heavy=1", "app=bob x2")
	r.repeat(3, "app=alice", "free=1")
	r.call("private=alice")
	r.expect("alice", "3 3 4.5 d:calls=2 d:ip/year=1 e:tokens=350 u:tokens=350")
	r.expect("bob", "1 0 2 e:tokens=200 u:tokens=200")

	r.put(policy.Consumer, "carol", policy.Record{Plan: "boundless"})
	r.call("app=carol x7")
	r.call("app=carol", "app=alice")
	r.expect("carol", "1 1 7 d:app/calls=1 e:tokens=700 u:tokens=700")
}

func TestProbesAndInspectionsAreNotCalls(t *testing.T) {
	r := newRig(t)
	r.call("app=alice x0")
	d := r.prepare("app=alice")
	testenv.Must(t, r.Match(d))
	testenv.Must(t, r.Inspect(t.Context(), d, nil))
	r.expect("alice")
	r.call("app=alice x6", "free=1")
	r.call("app=alice x0")
	r.expect("alice", "1 0 6 p:=1")
}

func TestACallThatIsLetPastALimitIsServed(t *testing.T) {
	r := newRig(t)
	r.repeat(8, "trial=alice")
	r.expect("alice", "8 0 8 e:tokens=800 o:calls=2 u:tokens=800")

	r.put(policy.Consumer, "bob", policy.Record{Plan: "soft"})
	r.call("app=bob")
	r.settle(r.call("app=bob"), 70)
	r.expect("bob", "2 0 2 e:tokens=200 o:included=1 u:tokens=170")

	r.Answers.Shadow = true
	r.repeat(8, "app=carol")
	r.call("app=carol x0")
	r.expect("carol", "8 0 8 e:tokens=800 o:calls=2 u:tokens=800")
}

func TestRefundsAndChargesThatLandOnADeniedCall(t *testing.T) {
	r := newRig(t)
	r.call("app=alice x3", "ip=1")
	r.call("app=alice -1")
	r.call("app=alice -1", "ip=1")
	r.expect("alice", "1 0 1 e:tokens=300 u:tokens=100")
	if left := r.call("app=alice x0").Response.Statuses[0].Remaining; left != 5 {
		t.Errorf("the bucket has %d calls left, so it disagrees", left)
	}

	r.put(policy.Consumer, "bob", policy.Record{Plan: "postpaid"})
	r.repeat(2, "app=bob")
	r.expect("bob", "1 1 1 d:budget=1 e:tokens=100 u:tokens=100")
}

func TestASettlementCorrectsTheHourOfItsCallOnce(t *testing.T) {
	r := newRig(t)
	other := r.another()
	first, second, probe := r.call("app=alice x2"), r.call("app=alice,heavy=1"), r.call("app=alice x0")
	r.clock.Advance(time.Hour)
	other.settle(first, 30)
	r.settle(first, 30)
	r.expect("alice", "2 0 4.5 e:tokens=450 u:tokens=280")
	r.clock.Advance(10 * time.Minute) // the store has forgotten it
	other.settle(first, 30)
	r.expect("alice", "2 0 4.5 e:tokens=450 u:tokens=280")

	r.settle(second, 0, "app=alice x0")
	r.settle(probe, 1000, "app=bob")
	r.expect("alice", "2 0 4.5 e:tokens=450 u:tokens=1030")
	r.expect("bob", "0 0 1 e:tokens=100 u:tokens=100")
}

func TestARepeatedSettlementOfEstimatedLimitsIsBilledOnce(t *testing.T) {
	r := newRig(t)
	r.put(policy.Consumer, "alice", policy.Record{Plan: "rough"})
	call := r.call("app=alice")
	r.settle(call, 30)
	r.another().settle(call, 30)
	r.expect("alice", "1 0 1 e:tokens=100 u:tokens=30")
}

func TestASettlementFindsItsConsumerWhereNoBucketNamesIt(t *testing.T) {
	r := newRig(t)
	long := strings.Repeat("long", 60)
	r.put(policy.Group, "acme", policy.Record{Plan: "team"})
	r.put(policy.Consumer, "alice", policy.Record{Plan: "plain", Group: "acme"})
	r.another().settle(r.call("app=alice", "app="+long), 500)
	r.call("app=alice")
	r.expect("alice", "1 1 1 d:group/pool=1 e:tokens=100 u:tokens=500")
	r.expect(long, "1 0 1 e:tokens=100 u:tokens=500")

	r.settle(r.call("app="+long+long), 7)
	r.expect(history.PooledID, "1 0 1 e:tokens=100 u:tokens=7")
}

func TestASettlementThatAlsoFreesAPlace(t *testing.T) {
	r := newRig(t)
	r.put(policy.Consumer, "alice", policy.Record{Plan: "guarded"})
	first := r.call("app=alice")
	r.call("app=alice")
	r.settle(first, 30)
	short := shortReceipt(r.call("app=alice"))
	r.repeat(2, "tollgate.settle="+short+" x5", "app=alice x0")
	r.expect("alice", "2 1 2 d:open=1 e:tokens=200 u:tokens=35")
}

func TestShortReceipts(t *testing.T) {
	r := newRig(t)
	for id, hits := range map[string]int{"one": 1, "three": 3} {
		short := shortReceipt(r.call(fmt.Sprintf("app=%s x%d", id, hits)))
		for _, replica := range []*rig{r.another(), r} {
			replica.call("tollgate.settle="+short+" x40", "app="+id+" x0")
		}
		r.expect(id, fmt.Sprintf("1 0 %d e:tokens=%d u:tokens=%d", hits, 100*hits, 40*hits))
		if left := r.call("app=" + id + " x0").Checks[1].Remaining(); left != config.Amount(10000-40*hits)*config.One {
			t.Errorf("the bucket of %s has %v left, so it disagrees", id, left)
		}
	}

	r.call("app=alice")
	r.call("tollgate.settle=tokens=100 x40", "app=alice x0")
	r.expect("alice", "1 0 1 e:tokens=100 u:tokens=40")

	if short := shortReceipt(r.call("private=bob")); short != "tokens=100" {
		t.Errorf("a rule without history got the receipt %s", short)
	}
}
