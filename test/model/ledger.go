package model

import (
	"fmt"
	"time"
)

// A ledger knows what every bucket should hold. It checks that what a limit said is
// within the documented bounds, and from then on takes that as what happened.
type ledger struct {
	Setup
	rules   rules
	records map[string]Record // by id

	buckets     map[string]*bucket     // by a name of the model's own
	guards      map[string]*guard      // likewise
	receipts    map[int]*receipt       // by the call's number
	callPlaces  map[int]*callPlaces    // likewise
	predictions map[string]*prediction // by the kind of call, which is its op
	bookings    []*booking

	// processes has the number of the process that each replica is now. A restart gives
	// the replica a new one, since what the old process knew does not carry over.
	processes []int
	restarts  int

	outage      bool // Redis is away
	hadOutage   bool // it has been, at any time
	outageEnded time.Time
	// bansShow is when every replica knows of the last ban.
	bansShow time.Time
}

// An exchange is a call and its answer.
type exchange struct {
	Call
	Answer
	replica  int
	sent     time.Time
	answered time.Time
	// released is set if its replica stopped while it was held.
	released bool
}

// held reports whether the service made the call wait. Nothing else takes time on the virtual clock.
func (x exchange) held() bool { return x.answered.After(x.sent) }

func newLedger(setup Setup, first rules) *ledger {
	g := &ledger{
		Setup:       setup,
		rules:       first,
		records:     map[string]Record{},
		buckets:     map[string]*bucket{},
		guards:      map[string]*guard{},
		receipts:    map[int]*receipt{},
		callPlaces:  map[int]*callPlaces{},
		predictions: map[string]*prediction{},
	}
	for i := range setup.Replicas {
		g.processes = append(g.processes, i)
	}
	return g
}

// A bucket is a tally, and all else that the ledger keeps under one bucket's name.
type bucket struct {
	tally
	estimate    *estimate // nil unless it is estimated and shared
	shares      shares    // what replicas admitted from memory in outages
	seen        sightings // the levels that those shares start from
	localPlaces places    // the places that replicas gave out from memory in outages
	bans        banState
	trend       trend
	// easedAt is when it last got units back, or was changed under other terms than lastTerms.
	// A denial from before then may be stale.
	easedAt   time.Time
	lastTerms terms
	resetAt   time.Time // when it last was
}

// bucket returns the bucket of a name, which it makes at its first use.
func (g *ledger) bucket(name string, t terms) *bucket {
	if b := g.buckets[name]; b != nil {
		return b
	}
	b := &bucket{tally: newTally(t, g.Redis), shares: newShares()}
	b.seen.byProcess = map[int]sighting{}
	if t.algorithm == estimated && g.Redis {
		b.estimate = newEstimate()
	}
	g.buckets[name] = b
	return b
}

// linesOf returns the lines of a call under the present rules and records, with their buckets and guards.
func (g *ledger) linesOf(call Call, keepSkipped bool) []*line {
	lines := g.rules.linesOf(call, g.records, keepSkipped)
	for _, l := range lines {
		for _, name := range l.bucketNames {
			l.buckets = append(l.buckets, g.bucket(name, l.terms))
		}
		if l.guardName == "" {
			continue
		}
		if g.guards[l.guardName] == nil {
			g.guards[l.guardName] = new(guard)
		}
		l.guard = g.guards[l.guardName]
	}
	return lines
}

// pairChecks gives each line what its limit said. The product must have asked the same
// limits as the model lists, in the same order.
func pairChecks(lines []*line, checks []Check) *Fault {
	var want, got []string
	for _, l := range lines {
		want = append(want, fmt.Sprintf("%s of %d", l.label, l.descriptor+1))
	}
	for _, c := range checks {
		got = append(got, fmt.Sprintf("%s of %d", c.Limit, c.Descriptor+1))
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		return faultf("A: the wrong limits apply", "they are %q, and should be %q", got, want)
	}
	for i, l := range lines {
		l.said = checks[i]
	}
	return nil
}

// inOutage reports whether a limit is answered by its on_store_error. An estimated limit
// never is, since its replica goes on counting without Redis.
func (g *ledger) inOutage(l limit) bool { return g.outage && l.algorithm != estimated }

// used returns a line's usage as a replica may see it. Of two buckets, the fuller counts.
func (g *ledger) used(l *line, replica int, now time.Time) (used span) {
	for i, b := range l.buckets {
		each := b.used(l.terms, now)
		if b.estimate != nil {
			each = b.estimate.usageSeenBy(g.processes[replica], b.tally, l.terms, now)
		}
		if i == 0 {
			used = each
		}
		used = maxSpan(used, each)
	}
	if l.besideLive {
		used.most = unbounded
	}
	return used
}

// A change is a charge or a refund that one replica makes to a bucket.
type change struct {
	replica int
	at      time.Time
	units   span
	refund  bool
	earlier *payment // the payment that it corrects, if it settles one
}

// apply makes a change to a bucket, under some terms.
func (g *ledger) apply(b *bucket, t terms, ch change) {
	if ch.refund || t != b.lastTerms {
		b.easedAt = ch.at
		b.lastTerms = t
	}
	if b.estimate != nil {
		ch.units = b.estimate.add(g.processes[ch.replica], ch, g.outage)
	}
	switch {
	case ch.earlier != nil && ch.earlier.at.Before(b.resetAt):
		b.settleAcrossReset(t, ch)
	case ch.refund:
		b.refund(t, ch.at, ch.units, ch.earlier)
	default:
		b.charge(t, ch.at, ch.units, ch.earlier)
	}
	b.noteUsage(t, ch.at)
}

func (g *ledger) reload(e edit) {
	if g.outage && !g.rules.hasBans() {
		g.doubtBans()
	}
	g.rules = g.rules.edited(e)
}

// restart keeps every tally, since Redis or a snapshot does.
func (g *ledger) restart(replica int) {
	g.processes[replica] = g.Replicas + g.restarts
	g.restarts++
	for _, b := range g.buckets {
		b.localPlaces.doubt()
	}
}

func (g *ledger) beginOutage(now time.Time) {
	g.outage = true
	g.hadOutage = true
	for _, b := range g.buckets {
		b.shares.reset()
		if b.estimate != nil {
			b.estimate.beginOutage(now)
		}
	}
	for _, p := range g.predictions {
		p.beginOutage(now)
	}
}

func (g *ledger) endOutage(now time.Time) {
	g.outage = false
	g.outageEnded = now
	for _, b := range g.buckets {
		if b.estimate != nil {
			b.estimate.endOutage(now)
		}
	}
	for _, p := range g.predictions {
		p.endOutage(now)
	}
}

// wipe forgets all that only Redis knew.
func (g *ledger) wipe(now time.Time) {
	for _, b := range g.buckets {
		b.wipe(now, g.processes)
	}
	for _, d := range g.guards {
		d.forgottenAt = now
	}
	if !g.rules.hasBans() {
		g.doubtBans()
	}
	// A settlement that comes again is no longer known for a repeat.
	for _, r := range g.receipts {
		for _, m := range r.memories {
			m.storedAt = time.Time{}
			m.wiped = true
		}
	}
	for _, b := range g.bookings {
		b.wipe()
	}
	for _, p := range g.predictions {
		p.lost = true
	}
}

// wipe starts an exact bucket afresh. An estimated one keeps its tally, since running
// processes post their counts again.
func (b *bucket) wipe(now time.Time, running []int) {
	b.bans.denials = nil
	if b.estimate != nil {
		b.estimate.wipe(now, running)
		return
	}
	b.empty(now)
}

// empty gives the bucket a new tally of the same kind.
func (b *bucket) empty(now time.Time) {
	switch b.tally.(type) {
	case calendar:
		b.tally = calendar{&window{}}
	case *cycles:
		b.tally = newCycles(now)
	case *places:
		b.tally = &places{}
	case *level:
		b.tally = &level{}
	default:
		b.tally = &window{emptiedAt: now, keepsCredit: b.estimate != nil}
	}
}
