package model

import (
	"slices"
	"time"
)

// This file checks "Its error" in docs/algorithms.md.

const (
	syncInterval = 100 * time.Millisecond
	// reportLag is how long a change takes to be posted: an exchange, the three
	// intervals for which a refund with no time waits, and another exchange.
	reportLag = 5 * syncInterval
	// peerLag is how long after its last use a peer may still be taken to be spending. It is
	// extrapolated, and its claims stand, for three intervals after its report.
	peerLag = reportLag + 4*syncInterval
	// A replica reads a bucket before it first spends this part of the limit from it.
	quietPart = 0.005
)

// The documented errors in usage, as parts of the limit.
const (
	replicaError = 1.0 / 256
	peerError    = 1.0 / 16
)

// never is when a change is posted while Redis is away.
var never = time.Unix(1<<40, 0)

// An estimate follows what each process may have heard of an estimated bucket that replicas
// share. The bucket's tally has the true usage, and usageSeenBy widens it by what one
// process may not know.
type estimate struct {
	changes []postedChange
	reads   map[int][]read    // by process
	lastUse map[int]time.Time // by process
	// lastButOne is the last use by any process, leaving out the latest call.
	lastButOne time.Time
	// lostAt is when counts were last lost, which leaves the usage open for a period.
	lostAt time.Time

	// These are for checkOvershoot.
	admitted      []admission
	highestAmount float64
}

// A postedChange is a change, and when other processes can first hear of it.
type postedChange struct {
	process   int
	at        time.Time
	posted    time.Time // at the latest
	belongsAt time.Time // that of the charge it corrects, or else its own
	units     float64   // below zero for a refund
	// timeless is set for a refund that does not say which charge it takes back.
	timeless bool
}

// A read tells its process, once it is done, what was posted before it began.
type read struct{ began, done time.Time }

// An admission is a call that the bucket let through.
type admission struct {
	at    time.Time
	units float64
}

func newEstimate() *estimate {
	return &estimate{reads: map[int][]read{}, lastUse: map[int]time.Time{}}
}

// touch notes a use. willRead is set if it is sure to bring on an exchange with Redis.
func (e *estimate) touch(process int, now time.Time, willRead bool) {
	for _, at := range e.lastUse {
		if at.After(e.lastButOne) {
			e.lastButOne = at
		}
	}
	e.lastUse[process] = now
	if willRead {
		e.reads[process] = append(e.reads[process], read{began: now, done: now.Add(reportLag)})
	}
}

// readIfFirst notes that a call reads the bucket before it is decided, if its process has
// never used the bucket and it asks for a large enough part of the limit.
func (e *estimate) readIfFirst(process int, now time.Time, part float64) {
	if e.lastUse[process].IsZero() && part >= quietPart {
		e.reads[process] = append(e.reads[process], read{began: now, done: now})
	}
}

// fetch notes a look, which always reads the bucket first.
func (e *estimate) fetch(process int, now time.Time) {
	e.touch(process, now, false)
	e.reads[process] = append(e.reads[process], read{began: now, done: now})
}

// isBusy reports whether the bucket was used so lately that a replica may be kept to an allowance.
func (e *estimate) isBusy(now time.Time) bool { return now.Sub(e.lastButOne) < peerLag }

// isLost reports whether counts that have been lost may still be in the window.
func (e *estimate) isLost(t terms, now time.Time) bool { return now.Sub(e.lostAt) < t.period+reportLag }

// add notes a change, and returns how much of it the tally can count on.
func (e *estimate) add(process int, ch change, outage bool) span {
	posted := postedChange{
		process:   process,
		at:        ch.at,
		posted:    ch.at.Add(reportLag),
		belongsAt: ch.at,
		units:     ch.units.most,
		timeless:  ch.refund && ch.earlier == nil,
	}
	if ch.earlier != nil {
		posted.belongsAt = ch.earlier.at
	}
	if outage {
		posted.posted = never
	}
	if ch.refund {
		posted.units = -posted.units
	}
	e.changes = append(e.changes, posted)
	e.lastUse[process] = ch.at
	if posted.timeless && len(e.lastUse) > 1 {
		// Among peers, it may fall short, or find other charges than the latest.
		return perhaps(ch.units.most)
	}
	return ch.units
}

// usageSeenBy returns the usage as one process may see it. counted has the true usage.
func (e *estimate) usageSeenBy(process int, counted tally, t terms, now time.Time) span {
	if e.isLost(t, now) {
		return perhaps(unbounded)
	}
	// The times in a report are rounded, and a peer's charge may count for a quarter of an
	// interval after it has left the window.
	const rounding = time.Millisecond
	used := span{
		least: counted.used(t, now.Add(rounding)).least - t.amount*replicaError,
		most:  counted.used(t, now.Add(-rounding-syncInterval/4)).most,
	}

	heardUpTo := e.heardUpTo(process, now)
	peers := float64(len(e.lastUse) - 1)
	for i, ch := range e.changes {
		if now.Sub(ch.at) >= t.period+reportLag {
			continue
		}
		// A peer's charge that it has not heard of lowers what it sees, and a refund raises it.
		if ch.process != process && ch.posted.After(heardUpTo) {
			used.least -= max(ch.units, 0)
			used.most += max(-ch.units, 0)
		}
		// A refund with no time may also take back charges that came after it.
		if ch.timeless {
			used.least -= min(-ch.units, e.chargedJustAfter(i)+peers*t.amount*peerError)
		}
	}

	for peer, at := range e.lastUse {
		if peer == process {
			continue
		}
		used.most += t.amount*peerError + t.amount*replicaError
		if now.Sub(at) < peerLag {
			used.most = unbounded // the peer is extrapolated
		}
	}
	return span{least: max(used.least, 0), most: used.most + t.amount*replicaError}
}

// heardUpTo returns the time up to which a process has surely heard of all that was posted.
func (e *estimate) heardUpTo(process int, now time.Time) (upTo time.Time) {
	for _, r := range e.reads[process] {
		if !r.done.After(now) && r.began.After(upTo) {
			upTo = r.began
		}
	}
	return upTo
}

// chargedJustAfter returns the later charges that a refund with no time may take back.
// index is the refund's, in changes.
func (e *estimate) chargedJustAfter(index int) (units float64) {
	refundedAt := e.changes[index].at
	for _, ch := range e.changes[index+1:] {
		if ch.belongsAt.Sub(refundedAt) <= syncInterval/16 && ch.at.Sub(refundedAt) <= reportLag {
			units += max(ch.units, 0)
		}
	}
	return units
}

// checkOvershoot bounds what replicas admit before they have heard of each other's
// calls: one call each, and each its even share of the room that it last knew of.
func (c *checker) checkOvershoot(l *line, now time.Time) *Fault {
	e := l.buckets[0].estimate
	if e == nil || !l.charges() || !l.enforced() || c.ShadowMode || e.isLost(l.terms, now) {
		return nil
	}
	e.admitted = append(e.admitted, admission{at: now, units: l.asks()})
	e.highestAmount = max(e.highestAmount, l.amount)

	admitted, largestCall := e.admittedWithin(l.period, now)
	evenShare := e.highestAmount / float64(c.Replicas)
	most := e.highestAmount + float64(len(e.lastUse))*(largestCall+evenShare)
	if admitted > most+slack {
		return faultf("C: an estimated limit is past its error", "%v admits %v in a period, and may admit %v", l, admitted, most)
	}
	return nil
}

// admittedWithin returns the units admitted in the last period, less those refunded in it.
func (e *estimate) admittedWithin(period time.Duration, now time.Time) (units, largestCall float64) {
	for _, a := range e.admitted {
		if now.Sub(a.at) < period {
			units += a.units
			largestCall = max(largestCall, a.units)
		}
	}
	for _, ch := range e.changes {
		if now.Sub(ch.at) < period {
			units += min(ch.units, 0)
		}
	}
	return units, largestCall
}

func (e *estimate) dropUnfinishedReads(now time.Time) {
	for process := range e.reads {
		e.reads[process] = slices.DeleteFunc(e.reads[process], func(r read) bool { return r.done.After(now) })
	}
}

// beginOutage allows for every read and post that was not sure to be over having failed.
func (e *estimate) beginOutage(now time.Time) {
	e.dropUnfinishedReads(now)
	for i := range e.changes {
		if e.changes[i].posted.After(now) {
			e.changes[i].posted = never
		}
	}
}

func (e *estimate) endOutage(now time.Time) {
	for i := range e.changes {
		if e.changes[i].posted.Equal(never) {
			e.changes[i].posted = now.Add(reportLag)
		}
	}
	// A process may be reporting only now, so its peers may take it to be spending.
	for process := range e.lastUse {
		e.lastUse[process] = now
	}
}

// wipe loses the counts of processes that have stopped, since nobody posts those again.
func (e *estimate) wipe(now time.Time, running []int) {
	e.dropUnfinishedReads(now)
	for process := range e.lastUse {
		if !slices.Contains(running, process) {
			e.lostAt = now
		}
	}
}
