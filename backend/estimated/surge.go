package estimated

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// Acceleration is the calls of the last whole second less those of the one
	// before, looked at each quarter second.
	binsPerSecond = 4
	binLength     = 1e6 / binsPerSecond
	// The difference must also be this many standard deviations of random
	// arrivals, so that noise does not trip the guard.
	noiseMargin = 5
	// surgeHold is how long the guard stays tripped after it last saw a surge.
	surgeHold = 2e6
)

// surge counts a bucket's offered calls.
type surge struct {
	bins          [2*binsPerSecond + 1]float32 // the last is filling
	first, latest int64                        // bin numbers
	until         int64
}

// guard counts the call, and returns until when the bucket's guard is tripped.
func (s *Store) guard(c counter, r *backend.Request, now int64) int64 {
	a := c.extend()
	if a.surge == nil {
		a.surge = &surge{first: now / binLength, latest: now / binLength}
	}
	g := a.surge
	if g.advance(now/binLength) && g.exceeds(r.Shape.MaxAcceleration) {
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

// advance reports whether a new bin has begun.
func (g *surge) advance(bin int64) bool {
	passed := int(min(bin-g.latest, int64(len(g.bins))))
	if passed <= 0 {
		return false
	}
	clear(g.bins[copy(g.bins[:], g.bins[passed:]):])
	g.latest = bin
	return true
}

// exceeds is false until the bucket has been watched for both seconds: what a
// replica sees when it or a caller starts is not acceleration.
func (g *surge) exceeds(most float64) bool {
	var before, after float64
	for i := range binsPerSecond {
		before, after = before+float64(g.bins[i]), after+float64(g.bins[binsPerSecond+i])
	}
	return g.latest-g.first >= int64(len(g.bins)) && after-before > max(most, noiseMargin*math.Sqrt(before+after))
}

func (g *surge) idle(now, period int64) bool { return g.latest*binLength+period+surgeHold <= now }
