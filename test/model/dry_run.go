package model

import (
	"slices"
	"time"
)

// This file holds the dry run, which support staff are shown, to the real call that follows it.

// A Forecast is what a dry run says that a call would get.
type Forecast struct {
	Err    error
	Denied bool
	// Over is whether the limits deny it, even if shadow mode lets it pass.
	Over bool
	// Never is set if no wait would let it pass.
	Never bool
	// AwaitsPlace is set if it is held until a place is free, and nobody can say whether one will be.
	AwaitsPlace bool
	// Wait is how long it is held if it passes, and its Retry-After if it is denied.
	Wait time.Duration
}

// isForecast chooses the calls that a dry run precedes. The others show that calls are right
// without one, which makes a replica forget the denials that it remembers.
func (e callEvent) isForecast() bool { return e.number%2 == 0 && !e.call.HangsUp }

// forecast makes a dry run of a call. Later checks of the buckets show that it charged nothing.
func (p *player) forecast(replica int, call Call) (Forecast, *Fault) {
	asked := time.Now()
	forecast := p.fleet.DryRun(replica, call)
	p.log(asked, replica, "has a dry run say %+v", forecast)
	p.ledger.doubtLevels(exchange{Call: call, replica: replica, sent: asked}, p.ledger.linesOf(call, false)...)
	if time.Now().After(asked) {
		return forecast, faultf("a dry run waits", "for %v", time.Since(asked))
	}
	return forecast, nil
}

// checkForecast compares a dry run with the real call that was made in the same instant.
func (g *ledger) checkForecast(f Forecast, x exchange) *Fault {
	c := &checker{ledger: g, exchange: x, lines: g.linesOf(x.Call, false)}
	// A dry run always asks Redis, so in an outage's first moments it lacks the denials that a replica repeats.
	if g.outage && slices.ContainsFunc(x.Checks, func(said Check) bool { return said.Remembered }) {
		return nil
	}
	if (f.Err != nil) != (x.Err != nil) {
		return faultf("a dry run is wrong about a failure", "it said %+v", f)
	}
	if x.Err != nil {
		return nil
	}
	if !x.BansAlone {
		// The ledger has checked the pairing. Here it only gives each line its weight.
		_ = pairChecks(c.lines, x.Checks)
	}
	if f.AwaitsPlace || c.isBeyondForecast() {
		return nil
	}
	if f.Denied != x.Denied || f.Over != x.Over {
		return faultf("a dry run has another code", "it said %+v", f)
	}
	held := x.answered.Sub(x.sent)
	switch {
	case !x.Over && (f.Wait-held).Abs() > holdSlack:
		return faultf("a dry run has another hold", "it said %+v", f)
	case !x.Denied || f.Never || c.denialAddsToWait():
		return nil
	case f.Wait != x.RetryAfter:
		return faultf("a dry run has another wait", "it said %+v, and the call was told %v", f, x.RetryAfter)
	}
	return nil
}

// isBeyondForecast reports whether the answer depends on something that no look at a bucket shows.
func (c *checker) isBeyondForecast() bool {
	mayHold := slices.ContainsFunc(c.lines, (*line).mayHold)
	return slices.ContainsFunc(c.lines, func(l *line) bool {
		// Replicas hand one another the room that is left, as calls ask for it.
		needsAllowance := l.algorithm == estimated && c.Replicas > 1
		// What the first try adds decides how long the second has to wait.
		addsToOwnHold := mayHold && (l.always || l.guard != nil)
		// A share grows to fit a large call, and then spaces such calls out in a bucket of its own.
		isPaced := !l.refills() && l.asks() > l.burst/float64(c.Replicas)
		stretchesShare := c.outage && c.Replicas > 1 && (isPaced || c.sharesBucket(l, anyLine))
		return needsAllowance || addsToOwnHold || stretchesShare
	})
}

// denialAddsToWait reports whether the denial itself may have put off the next chance, by a charge,
// a count in a guard or a ban. A dry run tells the wait of a caller who does not make the call.
func (c *checker) denialAddsToWait() bool {
	bansOrSurges := slices.ContainsFunc(c.Checks, func(said Check) bool { return said.Surging || (said.Banned && !c.BansAlone) })
	return bansOrSurges || slices.ContainsFunc(c.lines, func(l *line) bool { return l.always })
}
