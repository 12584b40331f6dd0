// Package unmatched counts the descriptors that meet no rule, and says what was
// probably meant. Such a descriptor is allowed, so a slip in a key would otherwise turn a
// limit off in silence.
//
// On a call's path it only finds a Reason and counts it, in memory of a fixed bound. The
// search for the nearest rule is slow, and is done when someone asks. The package keeps
// no descriptor's value.
package unmatched

import (
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// maxSeries bounds the pairs of domain and reason that have a count of their own.
const maxSeries = 1000

// These stand for a domain in the counts.
const (
	unknownDomain = "(unknown)"
	otherDomains  = "(other)"
)

// A Tally is a decision.Observer that counts unmatched descriptors. It allocates
// nothing for a call, whatever the call holds.
//
// The totals by domain and reason are exact. Past maxSeries of them, further domains are
// counted together as "(other)". The list of patterns is approximate: see commonest.
type Tally struct {
	rules      atomic.Pointer[ruleSet]
	counts     *bounded.Table[series, atomic.Int64]
	overflow   *bounded.Table[Reason, atomic.Int64] // never full, since there are few reasons
	overflowed func()
	commonest  commonest
}

// A ruleSet is the outlines of all domains. It does not change once it is stored.
type ruleSet struct {
	domains map[string]*outline
	inOrder []*outline
}

type series struct {
	domain string
	reason Reason
}

// NewTally returns a Tally that calls overflowed for each count that has no series of its own.
func NewTally(overflowed func()) *Tally {
	t := &Tally{
		counts:     bounded.NewTable[series, atomic.Int64](maxSeries),
		overflow:   bounded.NewTable[Reason, atomic.Int64](maxSeries),
		overflowed: overflowed,
	}
	t.rules.Store(new(ruleSet))
	// Getting a series makes it, so the metric is there from the start.
	t.counts.Get(series{domain: unknownDomain, reason: Domain})
	return t
}

// Follow takes note of new rules. The list of patterns starts afresh, since the
// change may have mended them.
func (t *Tally) Follow(rules *config.Rules) {
	set := &ruleSet{domains: make(map[string]*outline, len(rules.Domains))}
	for _, domain := range rules.Domains {
		o := newOutline(domain)
		set.domains[domain.Name] = o
		set.inOrder = append(set.inOrder, o)
	}
	t.rules.Store(set)
	t.commonest.clear()
}

// Observe implements decision.Observer.
func (t *Tally) Observe(d *decision.Decision) {
	t.Each(d, func(item int, reason Reason) {
		s := series{domain: d.DomainName(), reason: reason}
		if reason == Domain {
			s.domain = unknownDomain
		}
		count := t.counts.Get(s)
		if count == nil {
			count = t.overflow.Get(reason)
			t.overflowed()
		}
		count.Add(1)
		t.commonest.add(d.Call.Domain, d.Call.Descriptors[item].Entries, reason, d.Started)
	})
}

// Counts visits the total of each domain and reason. Its names are never a caller's text.
func (t *Tally) Counts(visit func(domain, reason string, count int64)) {
	counts, _ := t.counts.Snapshot()
	for s, count := range counts {
		visit(s.domain, string(s.reason), count.Load())
	}
	overflow, _ := t.overflow.Snapshot()
	for reason, count := range overflow {
		visit(otherDomains, string(reason), count.Load())
	}
}

// Patterns returns what has lately gone unmatched, the commonest first.
func (t *Tally) Patterns(now time.Time) []Pattern { return Merge(t.commonest.list(now)) }
