package admin

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// SampleInterval is how often Sample must be called.
const SampleInterval = 2 * time.Second

const (
	samplesKept  = 90
	minutesKept  = 30
	maxRules     = 1000
	maxConsumers = 10_000
	// maxNewcomers may displace others between samples. With far more consumers than
	// are kept, most calls would otherwise pay for an entry that does not last.
	maxNewcomers = 2000
)

// Traffic is calls in each of a run of equal spans, the latest last.
type Traffic struct {
	Allowed []uint32 `json:"allowed"`
	Denied  []uint32 `json:"denied"`
}

func newTraffic(spans int) Traffic { return Traffic{make([]uint32, spans), make([]uint32, spans)} }

func (t Traffic) clone() Traffic { return Traffic{slices.Clone(t.Allowed), slices.Clone(t.Denied)} }

// shift starts a new span with these counts, and drops the oldest.
func (t Traffic) shift(allowed, denied uint32) {
	t.Allowed[copy(t.Allowed, t.Allowed[1:])] = allowed
	t.Denied[copy(t.Denied, t.Denied[1:])] = denied
}

// add adds in traffic whose latest span was some spans ago.
func (t Traffic) add(other Traffic, spansAgo int) {
	addCounts := func(to, from []uint32) {
		for i, j := len(to)-1-spansAgo, len(from)-1; i >= 0 && j >= 0; i, j = i-1, j-1 {
			to[i] += from[j]
		}
	}
	addCounts(t.Allowed, other.Allowed)
	addCounts(t.Denied, other.Denied)
}

func (t Traffic) total() (sum uint64) {
	for i := range t.Allowed {
		sum += uint64(t.Allowed[i]) + uint64(t.Denied[i])
	}
	return sum
}

// Activity is a decision.Observer that keeps this replica's recent traffic for the console.
type Activity struct {
	overflowed func()
	calls      counter
	rules      *bounded.Table[name, counter]
	consumers  *otter.Cache[name, *minutes]
	newcomers  atomic.Int64
	throttled  throttled

	sampling sync.Mutex // guards each counter's history
}

// A name is of a rule or a consumer.
type name struct{ domain, within string }

type counter struct {
	allowed, denied atomic.Uint32
	history         Traffic
}

// count leaves out a call that was denied elsewhere.
func (c *counter) count(allowed, denied bool) {
	if allowed {
		c.allowed.Add(1)
	} else if denied {
		c.denied.Add(1)
	}
}

func (c *counter) sample() {
	if c.history.Allowed == nil {
		c.history = newTraffic(samplesKept)
	}
	c.history.shift(c.allowed.Swap(0), c.denied.Swap(0))
}

// NewActivity returns an Activity that calls overflowed when a bound loses something.
func NewActivity(overflowed func()) *Activity {
	a := &Activity{
		overflowed: overflowed, rules: bounded.NewTable[name, counter](maxRules),
		consumers: bounded.NewCache[name, *minutes](maxConsumers, overflowed),
	}
	a.calls.sample()
	return a
}

// Observe implements decision.Observer.
func (a *Activity) Observe(d *decision.Decision) {
	a.observeRules(d)
	if d.Err != nil || d.Settles {
		return
	}
	for _, verdict := range d.Verdicts {
		if id := verdict.Consumer.ID; verdict.Governing != nil && id != "" && len(id) <= policy.MaxIDLength {
			if m := a.minutesOf(d.DomainName(), id); m != nil {
				m.add(d.Started, d.Response.Denied)
			}
		}
	}
}

func (a *Activity) observeRules(d *decision.Decision) {
	if d.Err != nil || d.Settles {
		return
	}
	denied := d.Response.Denied
	a.calls.count(!denied, denied)
	for i, verdict := range d.Verdicts {
		if verdict.Governing == nil {
			continue
		}
		over := denied && verdict.Governing.Denies()
		if c := a.rules.Get(name{d.DomainName(), d.RuleName(i)}); c != nil {
			c.count(!denied, over)
		} else {
			a.overflowed()
		}
		if over {
			a.throttled.add(d, verdict.Governing)
		}
	}
}

// Sample ends a span of the rules' charts.
func (a *Activity) Sample() {
	a.sampling.Lock()
	defer a.sampling.Unlock()
	a.calls.sample()
	a.newcomers.Store(0)
	rules, _ := a.rules.Snapshot()
	for rule, c := range rules {
		if c.sample(); c.history.total() == 0 {
			a.rules.Delete(rule)
		}
	}
}

type ruleTraffic struct {
	Domain string `json:"domain"`
	Rule   string `json:"rule"`
	Traffic
}

// busiest returns the traffic of all calls, and of the rules with the most.
func (a *Activity) busiest(most int) (Traffic, []ruleTraffic) {
	a.sampling.Lock()
	defer a.sampling.Unlock()
	counters, _ := a.rules.Snapshot()
	rules := make([]ruleTraffic, 0, len(counters))
	for rule, c := range counters {
		rules = append(rules, ruleTraffic{rule.domain, rule.within, c.history})
	}
	rules = busiestOf(rules, most)
	for i := range rules {
		rules[i].Traffic = rules[i].clone()
	}
	return a.calls.history.clone(), rules
}

// busiestOf leaves out the rules with no traffic.
func busiestOf(rules []ruleTraffic, most int) []ruleTraffic {
	type ranked struct {
		*ruleTraffic
		calls uint64
	}
	ranking := make([]ranked, 0, len(rules))
	for i := range rules {
		if calls := rules[i].total(); calls > 0 {
			ranking = append(ranking, ranked{&rules[i], calls})
		}
	}
	slices.SortFunc(ranking, func(x, y ranked) int {
		return cmp.Or(cmp.Compare(y.calls, x.calls), strings.Compare(x.Rule, y.Rule), strings.Compare(x.Domain, y.Domain))
	})
	busiest := []ruleTraffic{}
	for _, rule := range first(ranking, most) {
		busiest = append(busiest, *rule.ruleTraffic)
	}
	return busiest
}

func first[T any](list []T, most int) []T { return list[:min(len(list), most)] }

// minutes is one consumer's traffic.
type minutes struct {
	sync.Mutex
	latest  int64
	traffic Traffic
}

// minutesOf returns nil if there is no room for the consumer.
func (a *Activity) minutesOf(domain, id string) *minutes {
	m, ok := a.consumers.GetIfPresent(name{domain, id})
	if ok {
		return m
	}
	if a.newcomers.Add(1) > maxNewcomers && a.consumers.EstimatedSize() >= maxConsumers {
		a.overflowed()
		return nil
	}
	m, _ = a.consumers.SetIfAbsent(name{domain, strings.Clone(id)}, &minutes{traffic: newTraffic(minutesKept)})
	return m
}

func (m *minutes) advance(now time.Time) {
	minute := now.Unix() / 60
	if m.latest != 0 {
		for range min(minute-m.latest, minutesKept) {
			m.traffic.shift(0, 0)
		}
	}
	m.latest = max(m.latest, minute)
}

func (m *minutes) add(now time.Time, denied bool) {
	m.Lock()
	defer m.Unlock()
	if m.advance(now); denied {
		m.traffic.Denied[minutesKept-1]++
	} else {
		m.traffic.Allowed[minutesKept-1]++
	}
}

func (a *Activity) consumer(domain, id string) Traffic {
	m, ok := a.consumers.GetIfPresent(name{domain, id})
	if !ok {
		return newTraffic(minutesKept)
	}
	m.Lock()
	defer m.Unlock()
	m.advance(time.Now())
	return m.traffic.clone()
}
