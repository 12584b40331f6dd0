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

// knowledge is what each process may have heard of an estimated bucket.
type knowledge struct {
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

func newKnowledge() *knowledge {
	return &knowledge{reads: map[int][]read{}, lastUse: map[int]time.Time{}}
}

// touch notes a use, which brings on an exchange.
func (k *knowledge) touch(process int, now time.Time, willRead bool) {
	for _, at := range k.lastUse {
		if at.After(k.lastButOne) {
			k.lastButOne = at
		}
	}
	if k.lastUse[process] = now; willRead {
		k.reads[process] = append(k.reads[process], read{now, now.Add(reportLag)})
	}
}

// ask is a call that reads the bucket first if its process has never used it.
func (k *knowledge) ask(process int, now time.Time, part float64) {
	if k.lastUse[process].IsZero() && part >= quietPart {
		k.reads[process] = append(k.reads[process], read{now, now})
	}
}

func (k *knowledge) fetch(process int, now time.Time) {
	k.touch(process, now, false)
	k.reads[process] = append(k.reads[process], read{now, now})
}

// busy reports whether a replica may be kept to an allowance.
func (k *knowledge) busy(now time.Time) bool { return now.Sub(k.lastButOne) < peerLag }

// change returns how much of some units the tally can count on.
func (k *knowledge) change(process int, now time.Time, units span, refund bool, earlier *payment, outage bool) span {
	c := change{process: process, at: now, posted: now.Add(reportLag), belongsAt: now, units: units.most, loose: refund && earlier == nil}
	if earlier != nil {
		c.belongsAt = earlier.at
	}
	if k.lastUse[process] = now; outage {
		c.posted = never
	}
	if refund {
		c.units = -c.units
	}
	k.changes = append(k.changes, c)
	if c.loose && len(k.lastUse) > 1 {
		return perhaps(units.most) // it may fall short, or find other charges than the latest
	}
	return units
}

// blur returns the usage as one process may see it.
func (k *knowledge) blur(counted tally, t terms, process int, now time.Time) span {
	if now.Sub(k.lostAt) < t.period+reportLag {
		return span{0, unbounded}
	}
	const rounding = time.Millisecond // of the times in a report
	used := span{counted.used(t, now.Add(rounding)).least - t.amount/256, counted.used(t, now.Add(-rounding-syncInterval/4)).most}
	var heardUpTo time.Time
	for _, r := range k.reads[process] {
		if !r.done.After(now) && r.began.After(heardUpTo) {
			heardUpTo = r.began
		}
	}
	for i, c := range k.changes {
		if now.Sub(c.at) >= t.period+reportLag {
			continue
		}
		if c.process != process && c.posted.After(heardUpTo) {
			used = span{used.least - max(c.units, 0), used.most + max(-c.units, 0)}
		}
		if c.loose {
			used.least -= min(-c.units, k.chargedJustAfter(i)+float64(len(k.lastUse)-1)*t.amount/16)
		}
	}
	for peer, at := range k.lastUse {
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
func (k *knowledge) chargedJustAfter(refund int) (units float64) {
	for _, c := range k.changes[refund+1:] {
		if at := k.changes[refund].at; c.belongsAt.Sub(at) <= syncInterval/16 && c.at.Sub(at) <= reportLag {
			units += max(c.units, 0)
		}
	}
	return units
}

// checkOvershoot bounds what replicas admit before they have heard of each other's
// calls: one call each, and each its even share of the room that it last knew of.
func (h *hearing) checkOvershoot(l *line, now time.Time) *Fault {
	k := l.buckets[0].knowledge
	if k == nil || !l.charges() || !l.enforced() || h.ShadowMode || now.Sub(k.lostAt) < l.period+reportLag {
		return nil
	}
	k.admitted, k.highest = append(k.admitted, change{at: now, units: l.asks()}), max(k.highest, l.amount)
	var admitted, largest float64
	for _, c := range k.admitted {
		if now.Sub(c.at) < l.period {
			admitted, largest = admitted+c.units, max(largest, c.units)
		}
	}
	for _, c := range k.changes {
		if now.Sub(c.at) < l.period {
			admitted += min(c.units, 0)
		}
	}
	if most := k.highest + float64(len(k.lastUse))*(largest+k.highest/float64(h.Replicas)); admitted > most+slack {
		return faultf("C: an estimated limit is past its error", "%v admits %v in a period, and may admit %v", l, admitted, most)
	}
	return nil
}

func (k *knowledge) dropUnfinishedReads(now time.Time) {
	for process := range k.reads {
		k.reads[process] = slices.DeleteFunc(k.reads[process], func(r read) bool { return r.done.After(now) })
	}
}

func (k *knowledge) beginOutage(now time.Time) {
	k.dropUnfinishedReads(now)
	for i := range k.changes {
		if k.changes[i].posted.After(now) {
			k.changes[i].posted = never
		}
	}
}

func (k *knowledge) endOutage(now time.Time) {
	for i := range k.changes {
		if c := &k.changes[i]; c.posted.Equal(never) {
			c.posted = now.Add(reportLag)
		}
	}
	for process := range k.lastUse {
		k.lastUse[process] = now // it may be reporting only now
	}
}

func (k *knowledge) wipe(now time.Time, running []int) {
	k.dropUnfinishedReads(now)
	for process := range k.lastUse {
		if !slices.Contains(running, process) {
			k.lostAt = now
		}
	}
}
