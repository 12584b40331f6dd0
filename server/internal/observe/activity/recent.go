package activity

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// SampleInterval is the length of one span in the charts of calls and rules.
const SampleInterval = 2 * time.Second

const (
	samplesKept = 90
	maxRules    = 1000
)

// Recent is a decision.Observer that keeps this replica's recent traffic: three minutes of
// all calls and of each rule, half an hour of each consumer, and the most denied buckets.
//
// It keeps at most maxRules rules and maxConsumers consumers. A further rule goes uncounted
// until one of the others has been quiet for its whole chart. A further consumer competes
// with the others for room in a cache.
type Recent struct {
	overflowed func()
	calls      counter
	rules      *bounded.Table[scopedName, counter]
	throttled  mostDeniedBuckets

	consumers *otter.Cache[scopedName, *consumerTraffic]
	// newcomers counts the calls since the last sample whose consumers were not in the cache.
	newcomers atomic.Int64

	sampling sync.Mutex // guards each counter's history
}

// A scopedName is a rule's name or a consumer's id, with the domain in which it is unique.
type scopedName struct{ domain, name string }

// A counter counts the current span without a lock, and moves it to its history at each sample.
type counter struct {
	allowed atomic.Uint32
	denied  atomic.Uint32
	history Traffic
}

// count takes two flags, since for a rule a call may be neither: another rule denied it.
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

// NewRecent returns a Recent that calls overflowed when a bound loses something.
func NewRecent(overflowed func()) *Recent {
	r := &Recent{
		overflowed: overflowed,
		rules:      bounded.NewTable[scopedName, counter](maxRules),
		consumers:  bounded.NewCache[scopedName, *consumerTraffic](maxConsumers, overflowed),
	}
	r.calls.sample() // so that there is an empty chart to show before the first span ends
	return r
}

// Observe implements decision.Observer.
func (r *Recent) Observe(d *decision.Decision) {
	if !isTraffic(d) {
		return
	}
	r.countRules(d)
	for i, verdict := range d.Verdicts {
		// The caller chooses the id, so one too long for a record must not take up memory.
		id := verdict.Consumer.ID
		if verdict.Governing == nil || id == "" || len(id) > policy.MaxIDLength {
			continue
		}
		if traffic := r.trafficOf(d.DomainName(), id); traffic != nil {
			traffic.add(d, i)
		}
	}
}

// isTraffic leaves out calls that failed, and those that only settle an earlier call.
func isTraffic(d *decision.Decision) bool { return d.Err == nil && !d.Settles }

// countRules counts all that a console report holds of a call.
func (r *Recent) countRules(d *decision.Decision) {
	denied := d.Response.Denied
	r.calls.count(!denied, denied)
	for i, verdict := range d.Verdicts {
		if verdict.Governing == nil {
			continue
		}
		deniedByRule := denied && verdict.Governing.Denies()
		if rule := r.rules.Get(scopedName{d.DomainName(), d.RuleName(i)}); rule != nil {
			rule.count(!denied, deniedByRule)
		} else {
			r.overflowed()
		}
		if deniedByRule {
			r.throttled.add(d, verdict.Governing)
		}
	}
}

// sample ends a span of the charts. It must be called every SampleInterval.
func (r *Recent) sample() {
	r.sampling.Lock()
	defer r.sampling.Unlock()
	r.calls.sample()
	r.newcomers.Store(0)
	rules, _ := r.rules.Snapshot()
	for name, rule := range rules {
		rule.sample()
		if rule.history.total() == 0 {
			r.rules.Delete(name) // which makes room for another
		}
	}
}

// busiest returns the traffic of all calls, and of the rules with the most.
func (r *Recent) busiest(most int) (Traffic, []RuleTraffic) {
	r.sampling.Lock()
	defer r.sampling.Unlock()
	counters, _ := r.rules.Snapshot()
	rules := make([]RuleTraffic, 0, len(counters))
	for key, rule := range counters {
		rules = append(rules, RuleTraffic{Domain: key.domain, Rule: key.name, Traffic: rule.history})
	}
	rules = busiestOf(rules, most)
	// The next sample shifts the histories where they lie, so the caller gets copies.
	for i := range rules {
		rules[i].Traffic = rules[i].clone()
	}
	return r.calls.history.clone(), rules
}
