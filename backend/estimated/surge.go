package estimated

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// Acceleration is the calls of the last whole second less those of the one
	// before, looked at each quarter second.
	binsPerSecond = 4
	binLength     = microsecondsPerSecond / binsPerSecond
	// The difference must also be this many standard deviations of random
	// arrivals, so that noise does not trip the guard.
	noiseMargin = 5
	// surgeHold is how long the guard stays tripped after it last saw a surge.
	surgeHold = 2 * microsecondsPerSecond
)

// surge counts the calls that this replica is offered for a bucket with a MaxAcceleration.
// A bin's number is its time divided by binLength.
type surge struct {
	bins   [2*binsPerSecond + 1]float32 // two whole seconds, and the bin that is filling
	first  int64                        // the number of the bin in which counting began
	latest int64                        // the number of the one that is filling
	until  int64                        // when the guard lets go, if this replica has tripped it
}

// watchForSurge counts the call, and returns until when the bucket's guard is tripped,
// by this replica or by another.
func (s *Store) watchForSurge(c counter, r *backend.Request, now int64) int64 {
	bin := now / binLength
	x := c.ensureExtras()
	if x.surge == nil {
		x.surge = &surge{first: bin, latest: bin}
	}
	g := x.surge

	// Only whole bins are compared, so the answer can change only when one is complete.
	binEnded := g.advance(bin)
	if binEnded && g.exceeds(r.Shape.MaxAcceleration) {
		// A surge that goes on keeps the guard tripped, and is not told again.
		if g.until <= now {
			s.Surged()
		}
		g.until = now + surgeHold
		if s.Board != nil {
			keepLatest(s.broadcasts.own.Surges, string(c.key()), g.until)
		}
	}
	if r.Op != backend.Peek {
		g.bins[len(g.bins)-1]++
	}
	return max(g.until, s.broadcasts.surges[string(c.key())])
}

// advance moves on to a bin, and reports whether that is a new one.
func (g *surge) advance(bin int64) bool {
	passed := int(min(bin-g.latest, int64(len(g.bins))))
	if passed <= 0 {
		return false
	}
	kept := copy(g.bins[:], g.bins[passed:])
	clear(g.bins[kept:])
	g.latest = bin
	return true
}

// exceeds reports whether the last second had more calls than the one before, by over most.
func (g *surge) exceeds(most float64) bool {
	// What a replica sees when it or a caller starts is not acceleration, so the bucket must
	// have been watched for the whole of both seconds.
	if g.latest-g.first < int64(len(g.bins)) {
		return false
	}
	var before, after float64
	for i := range binsPerSecond {
		before += float64(g.bins[i])
		after += float64(g.bins[binsPerSecond+i])
	}
	// For random arrivals, the variance of the difference is the sum of the two counts.
	noise := noiseMargin * math.Sqrt(before+after)
	return after-before > max(most, noise)
}

// idle reports whether a period has passed since the guard could last have been holding.
func (g *surge) idle(now, period int64) bool { return g.latest*binLength+period+surgeHold <= now }
