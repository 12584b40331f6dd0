package model

import (
	"cmp"
	"fmt"
	"time"
)

// A ledger knows what every bucket should hold. It checks that what a limit said is
// within the manual's bounds, and from then on takes that as what happened.
type ledger struct {
	Setup
	rules   rules
	records map[string]Record

	buckets  map[string]*bucket
	receipts map[int]*receipt // by the call's number
	tickets  map[int]*ticket  // likewise
	guards   map[string]*guard
	kinds    map[string]*prediction

	// processes numbers the process that each replica is now.
	processes         []int
	restarts          int
	outage, hadOutage bool
	// bansShow is when every replica knows of the last ban.
	bansShow time.Time
}

// An exchange is a call and its answer.
type exchange struct {
	Call
	Answer
	replica        int
	sent, answered time.Time
}

func (x exchange) held() bool { return x.answered.After(x.sent) }

func newLedger(setup Setup, first rules) *ledger {
	g := &ledger{
		Setup: setup, rules: first, records: map[string]Record{},
		buckets: map[string]*bucket{}, receipts: map[int]*receipt{}, kinds: map[string]*prediction{},
		tickets: map[int]*ticket{}, guards: map[string]*guard{},
	}
	for i := range setup.Replicas {
		g.processes = append(g.processes, i)
	}
	return g
}

// A bucket is a tally, and what replicas may believe of it.
type bucket struct {
	tally
	knowledge   *knowledge // nil unless it is estimated and shared
	shares      shares     // what replicas admitted from memory in outages
	localPlaces places
	sheet       rapSheet
	// easedAt is when it last got tokens back, or changed its amount.
	easedAt   time.Time
	lastTerms terms
}

func (g *ledger) bucket(name, algorithm string) *bucket {
	if g.buckets[name] == nil {
		g.buckets[name] = &bucket{tally: newTally(algorithm, g.Redis)}
		if algorithm == estimated && g.Redis {
			g.buckets[name].knowledge = newKnowledge()
		}
	}
	return g.buckets[name]
}

func (g *ledger) linesOf(c Call, keepSkipped bool) []*line {
	lines := g.rules.linesOf(c, g.records, keepSkipped)
	for _, l := range lines {
		for _, name := range l.bucketNames {
			l.buckets = append(l.buckets, g.bucket(name, l.algorithm))
		}
		if l.guardName != "" {
			l.guard = cmp.Or(g.guards[l.guardName], new(guard))
			g.guards[l.guardName] = l.guard
		}
	}
	return lines
}

// pair gives each line what its limit said.
func pair(lines []*line, checks []Check) *Fault {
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

// inOutage reports whether a limit is answered by its on_store_error.
func (g *ledger) inOutage(l limit) bool { return g.outage && l.algorithm != estimated }

// used returns a line's usage as a replica may see it.
func (g *ledger) used(l *line, replica int, now time.Time) (used span) {
	for i, b := range l.buckets {
		each := b.used(l.terms, now)
		if b.knowledge != nil {
			each = b.knowledge.blur(b.tally, l.terms, g.processes[replica], now)
		}
		if i == 0 {
			used = each
		}
		used = span{max(used.least, each.least), max(used.most, each.most)}
	}
	return used
}

// change charges a bucket, or refunds it, for a call on some replica.
func (g *ledger) change(b *bucket, t terms, replica int, now time.Time, units span, refund bool, earlier *payment) {
	if refund || t != b.lastTerms {
		b.easedAt, b.lastTerms = now, t
	}
	if b.knowledge != nil {
		units = b.knowledge.change(g.processes[replica], now, units, refund, earlier, g.outage)
	}
	if refund {
		b.refund(t, now, units, earlier)
	} else {
		b.charge(t, now, units, earlier)
	}
}

func (g *ledger) restart(replica int) {
	g.processes[replica] = g.Replicas + g.restarts
	g.restarts++
	for _, b := range g.buckets {
		b.localPlaces.forget()
	}
}

func (g *ledger) beginOutage(now time.Time) {
	g.outage, g.hadOutage = true, true
	for _, b := range g.buckets {
		if b.shares.reset(); b.knowledge != nil {
			b.knowledge.beginOutage(now)
		}
	}
	for _, p := range g.kinds {
		p.beginOutage(now)
	}
}

func (g *ledger) endOutage(now time.Time) {
	g.outage = false
	for _, b := range g.buckets {
		if b.knowledge != nil {
			b.knowledge.endOutage(now)
		}
	}
	for _, p := range g.kinds {
		p.endOutage(now)
	}
}

// wipe starts exact buckets afresh. Running replicas post their estimates again, but
// what only a stopped one knew is lost.
func (g *ledger) wipe(now time.Time) {
	for _, b := range g.buckets {
		b.sheet.denials = nil
		switch b.tally.(type) {
		case *places:
			b.tally = &places{}
		case *level:
			b.tally = &level{}
		default:
			if b.knowledge == nil {
				b.tally = &window{emptiedAt: now}
			} else {
				b.knowledge.wipe(now, g.processes)
			}
		}
	}
	for _, d := range g.guards {
		d.forgottenAt = now
	}
	if !g.rules.hasBans() {
		g.doubtBans()
	}
	for _, r := range g.receipts {
		clear(r.settledAt)
	}
	for _, p := range g.kinds {
		p.lost = true
	}
}
