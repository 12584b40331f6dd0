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
)

// A guard is an Acceleration bucket, unpacked. It counts what is offered in whole periods
// from its first call. It is stored with offered in Used, began in At, and
// earlier*phases + phase in Aux.
type guard struct {
	shape   *backend.Shape
	began   int64 // the start of the current period
	offered int64 // in the current period
	earlier int64 // in the last period or, while it holds, in the one before the rise
	phase   int64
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
		if g.goesOnHolding() {
			g.phase = holding
		} else {
			g.phase = watching
			g.earlier = g.offered
		}
		g.offered = 0
	}
	g.began += ended * g.shape.Period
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

// applyToGuard does not ask whether the call is admitted, since a guard counts every offer.
func applyToGuard(b *Bucket, r *backend.Request, now int64) backend.Result {
	state := b.State
	clockSteppedBack := state.At > now+clockSlack
	if state.Expires <= now || clockSteppedBack || r.Op == backend.Reset {
		state = State{At: now, Aux: firstPeriod, Price: 1}
	}
	g := guard{
		shape:   r.Shape,
		began:   state.At,
		offered: state.Used,
		earlier: state.Aux / phases,
		phase:   state.Aux % phases,
	}
	g.advance(now)

	denied := r.Op != backend.Reset && g.trippedAt(g.offered+r.Cost)
	trips := denied && r.Op == backend.Take && !g.trippedAt(g.offered)

	if r.Op == backend.Take {
		g.offered = min(g.offered+r.Cost, maxOffered)
		state.Expires = g.began + forgetsAfter(r.Shape)
	}
	if r.Op == backend.Take || r.Op == backend.Reset {
		state.At = g.began
		state.Used = g.offered
		state.Aux = g.earlier*phases + g.phase
		b.State = state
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
