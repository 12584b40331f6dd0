package model

import (
	"slices"
	"time"
)

// This file checks "Its error" in docs/estimated.md.

const (
	syncInterval = 100 * time.Millisecond
	// reportLag is how long a change takes to be posted: an exchange, the three
	// intervals for which a refund with no time waits, and another exchange.
	reportLag = 5 * syncInterval
	// A peer is extrapolated, and its claims stand, for three intervals after its report.
	peerLag = reportLag + 4*syncInterval
	// A replica reads a bucket before it first spends this part of the limit from it.
	quietPart = 0.005
)

var never = time.Unix(1<<40, 0)

// news is what each process may have heard of an estimated bucket.
type news struct {
	changes []change
	reads   map[int][]read
	// lastUse is by process, and lastButOne leaves out the latest call.
	lastUse    map[int]time.Time
	lastButOne time.Time
	// lostAt is when counts were last lost, which leaves the usage open for a period.
	lostAt time.Time

	admitted []change
	highest  float64
}

// A change is a charge, or a refund if it is below zero.
type change struct {
	process    int
	at, posted time.Time
	belongsAt  time.Time // that of the charge it corrects, if any
	units      float64
	loose      bool // a refund with no time
}

// A read tells its process, once it is done, what was posted before it began.
type read struct{ began, done time.Time }

func newNews() *news { return &news{reads: map[int][]read{}, lastUse: map[int]time.Time{}} }

// touch notes a use, which brings on an exchange.
func (n *news) touch(process int, now time.Time, willRead bool) {
	for _, at := range n.lastUse {
		if at.After(n.lastButOne) {
			n.lastButOne = at
		}
	}
	if n.lastUse[process] = now; willRead {
		n.reads[process] = append(n.reads[process], read{now, now.Add(reportLag)})
	}
}

// ask is a call that reads the bucket first if its process has never used it.
func (n *news) ask(process int, now time.Time, part float64) {
	if n.lastUse[process].IsZero() && part >= quietPart {
		n.reads[process] = append(n.reads[process], read{now, now})
	}
}

func (n *news) fetch(process int, now time.Time) {
	n.touch(process, now, false)
	n.reads[process] = append(n.reads[process], read{now, now})
}

// busy reports whether a replica may be kept to an allowance.
func (n *news) busy(now time.Time) bool { return now.Sub(n.lastButOne) < peerLag }

// change returns how much of some units the tally can count on.
func (n *news) change(process int, now time.Time, units span, refund bool, earlier *payment, outage bool) span {
	c := change{process: process, at: now, posted: now.Add(reportLag), belongsAt: now, units: units.most, loose: refund && earlier == nil}
	if earlier != nil {
		c.belongsAt = earlier.at
	}
	if n.lastUse[process] = now; outage {
		c.posted = never
	}
	if refund {
		c.units = -c.units
	}
	n.changes = append(n.changes, c)
	if c.loose && len(n.lastUse) > 1 {
		return perhaps(units.most) // it may fall short, or find other charges than the latest
	}
	return units
}

// blur returns the usage as one process may see it.
func (n *news) blur(counted tally, t terms, process int, now time.Time) span {
	if now.Sub(n.lostAt) < t.period+reportLag {
		return span{0, unbounded}
	}
	const rounding = time.Millisecond // of the times in a report
	used := span{counted.used(t, now.Add(rounding)).least - t.amount/256, counted.used(t, now.Add(-rounding-syncInterval/4)).most}
	var heardUpTo time.Time
	for _, r := range n.reads[process] {
		if !r.done.After(now) && r.began.After(heardUpTo) {
			heardUpTo = r.began
		}
	}
	for i, c := range n.changes {
		if now.Sub(c.at) >= t.period+reportLag {
			continue
		}
		if c.process != process && c.posted.After(heardUpTo) {
			used = span{used.least - max(c.units, 0), used.most + max(-c.units, 0)}
		}
		if c.loose {
			used.least -= min(-c.units, n.chargedJustAfter(i)+float64(len(n.lastUse)-1)*t.amount/16)
		}
	}
	for peer, at := range n.lastUse {
		if peer != process {
			used.most += t.amount/16 + t.amount/256
		}
		if peer != process && now.Sub(at) < peerLag {
			used.most = unbounded
		}
	}
	return span{max(used.least, 0), used.most + t.amount/256}
}

// chargedJustAfter returns the later charges that a refund with no time may take back.
func (n *news) chargedJustAfter(refund int) (units float64) {
	for _, c := range n.changes[refund+1:] {
		if at := n.changes[refund].at; c.belongsAt.Sub(at) <= syncInterval/16 && c.at.Sub(at) <= reportLag {
			units += max(c.units, 0)
		}
	}
	return units
}

// checkOvershoot bounds what replicas admit before they have heard of each other's
// calls: one call each, and each its even share of the room that it last knew of.
func (h *hearing) checkOvershoot(l *line, now time.Time) *Fault {
	n := l.buckets[0].news
	if n == nil || !l.charges() || !l.enforced() || h.ShadowMode || now.Sub(n.lostAt) < l.period+reportLag {
		return nil
	}
	n.admitted, n.highest = append(n.admitted, change{at: now, units: l.asks()}), max(n.highest, l.amount)
	var admitted, largest float64
	for _, c := range n.admitted {
		if now.Sub(c.at) < l.period {
			admitted, largest = admitted+c.units, max(largest, c.units)
		}
	}
	for _, c := range n.changes {
		if now.Sub(c.at) < l.period {
			admitted += min(c.units, 0)
		}
	}
	if most := n.highest + float64(len(n.lastUse))*(largest+n.highest/float64(h.Replicas)); admitted > most+slack {
		return faultf("C: an estimated limit is past its error", "%v admits %v in a period, and may admit %v", l, admitted, most)
	}
	return nil
}

func (n *news) dropUnfinishedReads(now time.Time) {
	for process := range n.reads {
		n.reads[process] = slices.DeleteFunc(n.reads[process], func(r read) bool { return r.done.After(now) })
	}
}

func (n *news) beginOutage(now time.Time) {
	n.dropUnfinishedReads(now)
	for i := range n.changes {
		if n.changes[i].posted.After(now) {
			n.changes[i].posted = never
		}
	}
}

func (n *news) endOutage(now time.Time) {
	for i := range n.changes {
		if c := &n.changes[i]; c.posted.Equal(never) {
			c.posted = now.Add(reportLag)
		}
	}
	for process := range n.lastUse {
		n.lastUse[process] = now // it may be reporting only now
	}
}

func (n *news) wipe(now time.Time, running []int) {
	n.dropUnfinishedReads(now)
	for process := range n.lastUse {
		if !slices.Contains(running, process) {
			n.lostAt = now
		}
	}
}
