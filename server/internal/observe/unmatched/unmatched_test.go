package unmatched

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const rules = `domain: maps
meters:
  m: {weights: [{match: {operation: /route}, weight: 2}, {expr: 'int(entries.size_kb) + int(entries[?"x-pages"].orValue("0"))'}], learn: {by: [model]}}
descriptors:
- {key: ip, rate_limit: &limit {unit: day, requests_per_unit: 1e9}}
- {key: ip, value: 10.0.0.1}
- {key: path, value: /login, rate_limit: *limit}
- {key: metered, rate_limit: {unit: day, requests_per_unit: 1e9, meter: m, name: n, per: [end_user, tenant, region]}}
- {key: tenant, descriptors: [{key: region, rate_limit: *limit}]}
- {key: developer, descriptors: [{key: api, value: search, rate_limit: *limit}, {key: api, value: export, rate_limit: *limit}]}
---
domain: billing
descriptors: [{key: invoice, rate_limit: {unlimited: true}}]`

type rig struct {
	*Tally
	t         testing.TB
	clock     *testenv.Clock
	decider   *decision.Decider
	overflows int
}

func newRig(t testing.TB, text string) *rig {
	r := &rig{t: t, clock: testenv.NewClock()}
	r.Tally = NewTally(func() { r.overflows++ })
	r.decider = decision.New(decision.Options{
		Store: memory.New(1000, r.clock.Now), Clock: decision.Clock{Now: r.clock.Now}, Observers: []decision.Observer{r.Tally},
		Learned: learning.New(learning.Options{Now: r.clock.Now}),
	})
	r.load(text)
	return r
}

func (r *rig) load(text string) {
	parsed, err := config.Parse([]config.File{{Name: "rules", Data: []byte(text)}}, config.RuleOptions{})
	testenv.Must(r.t, err)
	r.Follow(parsed)
	r.decider.SetRules(descriptors.Compile(parsed, descriptors.Options{}))
}

func (r *rig) call(domain string, descriptors ...string) *decision.Decision {
	d := new(decision.Decision)
	d.Message, _ = proto.Marshal(testenv.Call(domain, descriptors...))
	testenv.Must(r.t, r.decider.Decide(r.t.Context(), d))
	return d
}

func (r *rig) counts() map[string]int64 {
	counts := map[string]int64{}
	r.Counts(func(domain, reason string, count int64) { counts[domain+" "+reason] = count })
	return counts
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func TestEachMistakeGetsItsReasonAndNearestRule(t *testing.T) {
	// A call is its domain and descriptors. What follows is the reason, then the nearest rule and what differs.
	for call, want := range map[string]string{
		"maps api=search,developer=a":          "order: maps developer,api=search [order]",
		"maps developer=a":                     "too_short: maps developer,api=search [depth]",
		"maps developer=a,api=search,more=1":   "too_long: maps developer,api=search [depth]",
		"maps developer=a,api=other":           "value: maps developer,api=search [value]",
		"maps path=/other":                     "value: maps path=/login [value]",
		"maps develper=a,api=search":           "key: maps developer,api=search [spelling]",
		"maps API=search,Developer=a":          "key: maps developer,api=search [spelling spelling order]",
		"maps developer=a,verb=get":            "key: maps developer,api=search [key]",
		"maps zone=1,ip=1":                     "key: maps ip [depth]",
		"maps metered=1|enduser=u":             "key: maps  [spelling]",
		"maps metered=1|model=m,operaton=/x":   "key: maps  [spelling]",
		"maps unheard_of=1":                    "key",
		"mpas ip=1":                            "domain: maps ip [domain]",
		"maps-prod api=search,developer=a":     "domain: maps developer,api=search [domain order]",
		"nothing_alike invoice=1":              "domain: billing invoice [domain]",
		"biling unheard_of=1":                  "domain: billing  [domain]",
		"nothing_alike unheard_of=1":           "domain",
		"maps tenant=t":                        "too_short: maps tenant,region [depth]",
		"maps ip=1|region=r,tenant=t":          "order: maps tenant,region [order]",
		"maps ip=1|develper=a,operation=/x":    "key: maps developer,api=search [spelling key]",
		"maps tollgate.settle=m=1|meterd=1 x0": "key: maps metered [spelling]",
		"mpas ip=1 @5/MINUTE":                  "domain: maps ip [domain]",

		"maps ip=1":                             "",
		"maps ip=10.0.0.1":                      "",
		"billing invoice=1":                     "",
		"maps unheard_of=1 @5/MINUTE":           "",
		"maps metered=1|end_user=u|tenant=t":    "",
		"maps metered=1|operation=/x,model=m":   "",
		"maps metered=1|size_kb=3|x-pages=2":    "",
		"maps end_user=u":                       "",
		"maps tollgate.settle=m=1|metered=1 x0": "",
	} {
		r := newRig(t, rules)
		domain, rest, _ := strings.Cut(call, " ")
		r.call(domain, strings.Split(rest, "|")...)
		got := ""
		for _, p := range r.Patterns(r.clock.Now()) {
			got += string(p.Reason)
			if n := r.Nearest(p); n != nil {
				var kinds []string
				for _, difference := range n.Differences {
					kinds = append(kinds, difference.Kind)
				}
				got += fmt.Sprintf(": %s %s %v", n.Domain, n.Rule, kinds)
			}
		}
		equal(t, call, got, want)
	}
}

func TestAFloodOfNewDomainsAndKeysIsBoundedAndHidesNoCommonMistake(t *testing.T) {
	r, long := newRig(t, rules), strings.Repeat("\xff", 1000)
	const flood = 20_000
	for i := range flood {
		if i == flood/2 {
			r.clock.Advance(time.Minute)
		}
		d := &decision.Decision{Call: descriptors.Call{Domain: strconv.Itoa(i) + long}}
		d.Call.Descriptors, d.Items, d.Started = []descriptors.Descriptor{{Entries: []descriptors.Entry{{Key: long}}}}, make([]descriptors.Item, 1), r.clock.Now()
		r.Observe(d)
		r.call("maps", "k"+strconv.Itoa(i)+"=1")
		if i >= flood/2 && i%10 == 0 {
			r.call("maps", "api=search,developer=secret")
		}
	}
	patterns := r.Patterns(r.clock.Now())
	if top := patterns[0]; top.Reason != Order || top.Count < flood/20*9/10 || top.Count > flood/20 {
		t.Errorf("the commonest is %.200v", fmt.Sprint(top))
	}
	if text := fmt.Sprint(patterns); len(patterns) > groupCount*slotsInGroup || len(text) > 200*len(patterns) || strings.Contains(text, "secret") {
		t.Errorf("%d patterns take %d bytes, or hold a value", len(patterns), len(text))
	}
	equal(t, "the counts", fmt.Sprint(r.counts()), "map[(unknown) domain:20000 maps key:20000 maps order:1000]")
}

func TestPatternsLapseAndNewRulesClearThemButNotTheCounts(t *testing.T) {
	r := newRig(t, rules)
	r.call("maps", "old=1")
	r.clock.Advance(listedFor)
	r.call("maps", "new=1")
	equal(t, "the patterns", len(r.Patterns(r.clock.Now())), 2)
	r.clock.Advance(time.Second)
	equal(t, "the patterns a moment later", len(r.Patterns(r.clock.Now())), 1)
	r.load(rules)
	equal(t, "the patterns under new rules", len(r.Patterns(r.clock.Now())), 0)
	equal(t, "the count", r.counts()["maps key"], 2)
}

func TestSeriesPastTheBoundAreCountedTogether(t *testing.T) {
	var text strings.Builder
	for i := range maxSeries + 10 {
		fmt.Fprintf(&text, "---\ndomain: d%d\ndescriptors: [{key: k}]\n", i)
	}
	r := newRig(t, text.String())
	for i := range maxSeries + 10 {
		r.call("d"+strconv.Itoa(i), "other=1")
	}
	equal(t, "the series", len(r.counts()), maxSeries+1)
	equal(t, "the rest", r.counts()["(other) key"], 11)
	equal(t, "the overflows", r.overflows, 11)
}

// observers returns, for each kind of call, a function that observes one more.
func observers(r *rig) map[string]func() {
	matched, feeding, reordered := r.call("maps", "ip=1"), r.call("maps", "metered=1", "end_user=u", "tenant=t"), r.call("maps", "api=a,developer=b")
	flood, domains, i := r.call("x", "a=1,b=2"), make([]string, 10_000), 0
	for i := range domains {
		domains[i] = fmt.Sprintf("%05d", i)
	}
	return map[string]func(){
		"matched": func() { r.Observe(matched) }, "feeding": func() { r.Observe(feeding) }, "reordered": func() { r.Observe(reordered) },
		"flood": func() {
			i++
			flood.Call.Domain = domains[i%len(domains)]
			r.Observe(flood)
		},
	}
}

func TestObservingAllocatesNothing(t *testing.T) {
	for name, observe := range observers(newRig(t, rules)) {
		equal(t, name, testing.AllocsPerRun(1, func() {
			for range 5000 {
				observe()
			}
		}) < 5, true)
	}
}

func BenchmarkObserve(b *testing.B) {
	for name, observe := range observers(newRig(b, rules)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				observe()
			}
		})
	}
}
