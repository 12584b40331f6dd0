package bucket

import "github.com/tollgate-rls/tollgate/backend"

// A guard's limit travels in fields of Shape that are named for token buckets. These say
// what each is to a guard.

// allowedRise is how much more a period may be offered than the one before.
func allowedRise(s *backend.Shape) int64 { return s.Capacity }

// calmLevel is the offer under which a period ends a hold, whatever came before the rise.
func calmLevel(s *backend.Shape) int64 { return s.Spent }

// forgetsAfter is how long a guard is kept, from the start of the last period with a call.
func forgetsAfter(s *backend.Shape) int64 { return s.Every }

// The phases of a guard. The values are stored.
const (
	firstPeriod = iota // there is nothing yet to compare with
	watching           // the current period is compared with the last
	holding            // it tripped in an earlier period, and denies everything
)

const (
	// phases is the room that the phase takes in Aux.
	phases = 4
	// maxOffered keeps Aux, which is phases times as much, exact in Lua.
	maxOffered = backend.MaxTokens / 2

	// longestLull is the number of quiet periods after which they are the caller's new level.
	longestLull = 5
	// firmHold is the number of periods for which a hold keeps its level. That then climbs by
	// the allowed rise, since a rate that could have been reached by now is no sudden rise.
	firmHold = 5
	// lullRoom is the room that their count takes in Price, and maxUsual keeps that exact.
	lullRoom = 8
	maxUsual = backend.MaxTokens / 4
)

// A guard is an Acceleration bucket, unpacked. It counts in whole periods from its first call.
//
// It compares each period with the last, unless that one says little of the caller. A silent
// period is passed over. So is a lull, which is a period that fell from the usual level by
// more than the allowed rise: a pause rarely begins and ends with a period. Otherwise a steady
// caller would trip the guard by carrying on, and never be back at a level to be let go.
//
// It is stored with offered in Used, began in At, earlier*phases + phase in Aux, and
// usual*lullRoom + lulls + 1 in Price. The second release writes a Price of 1, and ignores it.
type guard struct {
	shape   *backend.Shape
	began   int64 // the start of the current period
	offered int64 // in the current period
	earlier int64 // the level to compare with
	phase   int64
	usual   int64 // the busiest period since the caller's level last fell for good
	lulls   int64 // in a row, not counting silent periods; while it holds, the periods held
}

// loadGuard returns the guard that a state holds, or a new one.
func loadGuard(state State, r *backend.Request, now int64) guard {
	// A guard may have been stored by a release that remembered for longer.
	isForgotten := state.Expires <= now || state.At+forgetsAfter(r.Shape) <= now
	clockSteppedBack := state.At > now+clockSlack
	if isForgotten || clockSteppedBack || r.Op == backend.Reset {
		return guard{shape: r.Shape, began: now, phase: firstPeriod}
	}
	history := max(int64(state.Price)-1, 0)
	return guard{
		shape:   r.Shape,
		began:   state.At,
		offered: state.Used,
		earlier: state.Aux / phases,
		phase:   state.Aux % phases,
		usual:   history / lullRoom,
		lulls:   history % lullRoom,
	}
}

func (g *guard) state() State {
	return State{
		Used:    g.offered,
		At:      g.began,
		Aux:     g.earlier*phases + g.phase,
		Price:   float64(g.usual*lullRoom + g.lulls + 1),
		Expires: g.began + forgetsAfter(g.shape),
	}
}

// trippedAt reports whether the guard denies, were this much offered in the current period.
func (g *guard) trippedAt(offered int64) bool {
	if g.phase == holding {
		return true
	}
	return g.phase == watching && offered > g.earlier+allowedRise(g.shape)
}

// goesOnHolding reports whether the guard would hold in the next period, if this one ended now.
func (g *guard) goesOnHolding() bool {
	isCalm := g.offered <= g.earlier || g.offered < calmLevel(g.shape)
	return g.trippedAt(g.offered) && !isCalm
}

// advance ends the periods that are over.
func (g *guard) advance(now int64) {
	ended := max(now-g.began, 0) / g.shape.Period
	// The second of them was offered nothing, and so were any after it, which change no more.
	for range min(ended, 2) {
		g.endPeriod()
	}
	g.began += ended * g.shape.Period
}

func (g *guard) endPeriod() {
	if g.goesOnHolding() {
		g.hold()
		g.offered = 0
		return
	}
	if g.phase == holding {
		g.phase = watching
		g.lulls = 0
	}
	// Silence is nothing to compare with.
	if g.offered > 0 {
		g.phase = watching
		g.takeAsLevel(g.offered)
	}
	g.offered = 0
}

// hold starts a period in which the guard denies everything.
func (g *guard) hold() {
	switch {
	case g.phase != holding:
		g.phase = holding
		g.lulls = 0
	case g.lulls < firmHold:
		g.lulls++
	default:
		g.earlier = min(g.earlier+allowedRise(g.shape), maxOffered)
	}
}

// takeAsLevel sets what the next period is compared with.
func (g *guard) takeAsLevel(offered int64) {
	isLull := offered+allowedRise(g.shape) < g.usual
	if isLull && g.lulls < longestLull {
		g.lulls++
		g.earlier = g.usual
		return
	}
	if isLull || offered > g.usual {
		g.usual = min(offered, maxUsual)
	}
	g.lulls = 0
	g.earlier = offered
}

// wait returns the time until a guard that denies could let go.
func (g *guard) wait(now int64) int64 {
	wait := g.began + g.shape.Period - now
	if g.goesOnHolding() {
		// This period is lost already, so the next is the first that can be calm.
		wait += g.shape.Period
	}
	return wait
}

// applyToGuard counts a Take by the same rule by which a bucket charges one. So a call that
// the guard denies is counted, and keeps it holding, only if it is marked Always.
func applyToGuard(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	g := loadGuard(b.State, r, now)
	g.advance(now)

	asks := r.Op != backend.Reset && r.Op != backend.Refund
	denied := asks && g.trippedAt(g.offered+r.Cost)
	counts := r.Op == backend.Take && r.IsCharged(admitted, denied)
	trips := counts && denied && !g.trippedAt(g.offered)
	// What was counted in a period that has ended cannot be taken back.
	takesBack := r.Op == backend.Refund && g.offered > 0 && r.Undoes.At >= g.began
	// A caller whom other limits throttle has not gone quiet, however little is counted.
	wasStopped := !counts && !denied && r.Cost > 0 && r.Op != backend.Peek
	endsLull := wasStopped && g.phase == watching && g.lulls > 0
	if endsLull {
		g.lulls = 0
	}

	switch {
	case counts:
		g.offered = min(g.offered+r.Cost, maxOffered)
		b.State = g.state()
		b.Dirty = true
	case takesBack:
		g.offered = max(g.offered-r.Cost, 0)
		b.State = g.state()
		b.Dirty = true
	case r.Op == backend.Reset:
		b.State = g.state()
		b.Expires = 0
		b.Dirty = true
	case endsLull:
		b.State = g.state()
		b.Dirty = true
	}

	result := backend.Result{
		Reading: backend.Reading{At: now, Used: g.offered},
		Denied:  denied,
		Surging: denied,
		Trips:   trips,
	}
	if denied {
		result.Wait = microseconds(g.wait(now))
	}
	return result
}
