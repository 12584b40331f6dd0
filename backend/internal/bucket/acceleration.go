package bucket

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// An acceleration guard counts what is offered in whole units of time, from its first
// call. Used is the count of the unit that began At. Aux is phases times an earlier
// count, plus the phase: the last unit's count or, while it holds, the one before the rise.
const (
	firstUnit = iota // which has nothing to be compared with
	watching
	holding

	phases     = 4
	maxOffered = backend.MaxTokens / 2 // so that Aux is exact in Lua
)

func applyToGuard(b *Bucket, r *backend.Request, now int64) backend.Result {
	s, guard := r.Shape, b.State
	if guard.Expires <= now || guard.At > now+clockSlack || r.Op == backend.Reset {
		guard = State{At: now, Price: 1}
	}
	earlier, phase := guard.Aux/phases, guard.Aux%phases
	tripped := func(offered int64) bool { return phase == holding || phase == watching && offered > earlier+s.Capacity }
	goesOnHolding := func() bool { return tripped(guard.Used) && guard.Used > earlier && guard.Used >= s.Spent }

	units := max(now-guard.At, 0) / s.Period
	for range min(units, 2) {
		if goesOnHolding() {
			phase = holding
		} else {
			phase, earlier = watching, guard.Used
		}
		guard.Used = 0
	}
	guard.At += units * s.Period

	denied := r.Op != backend.Reset && tripped(guard.Used+r.Cost)
	result := backend.Result{Denied: denied, Surging: denied, Trips: denied && r.Op == backend.Take && !tripped(guard.Used)}
	if r.Op == backend.Take {
		guard.Used, guard.Expires = min(guard.Used+r.Cost, maxOffered), guard.At+s.Every
	}
	if r.Op == backend.Take || r.Op == backend.Reset {
		guard.Aux = earlier*phases + phase
		b.State, b.Dirty = guard, true
	}
	if result.Reading = (backend.Reading{At: now, Used: guard.Used}); denied {
		wait := guard.At + s.Period - now
		if goesOnHolding() {
			wait += s.Period
		}
		result.Wait = time.Duration(wait) * time.Microsecond
	}
	return result
}
