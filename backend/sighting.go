package backend

import (
	"math"
	"time"
)

const (
	// longPeriod is the shortest period, in microseconds, of a bucket whose level is remembered.
	// A fresh share of a shorter limit is soon outweighed by what the limit regains anyway.
	longPeriod = int64(time.Hour / time.Microsecond)
	// A bucket is well used once one part in wellUsedPart of it is.
	wellUsedPart = 4
)

// A sighting is the level at which this replica last saw a bucket in the shared store. In an
// outage it is played forward at the limit's own rate. It knows nothing of what other replicas
// have charged since. Times are Unix microseconds, and the zero value is an unused bucket.
type sighting struct {
	at    int64
	used  int64
	price float64 // of the limit whose tokens used counts
	// fadesFrom is when the bucket begins to regain tokens. A fixed window then regains them all.
	fadesFrom int64
	// ends is when none of the usage is left.
	ends int64
}

// isLong reports whether a bucket holds usage for long enough to be worth remembering.
func (s *Shape) isLong() bool {
	return s.Period >= longPeriod && s.Algorithm != Concurrent && s.Algorithm != Acceleration
}

// refills reports whether a bucket regains its tokens at the rate of Gain in Every.
func (s *Shape) refills() bool { return s.Algorithm == TokenBucket || s.Algorithm == LeakyBucket }

// refillsEvenly is refills, but not in steps.
func (s *Shape) refillsEvenly() bool { return s.refills() && !s.Stepped }

// lapsesAtOnce reports whether a bucket regains nothing until its window ends.
func (s *Shape) lapsesAtOnce() bool { return s.Algorithm == FixedWindow || s.Algorithm == Counter }

// rate returns the tokens that a bucket regains in a microsecond. One level does not tell when
// the charges of a sliding window or log were made, so they are taken to lapse evenly.
func (s *Shape) rate() float64 {
	if s.refills() {
		return float64(s.Gain) / float64(s.Every)
	}
	return float64(s.Capacity) / float64(s.Period)
}

// timeToRegain returns the microseconds in which a bucket regains some tokens.
func (s *Shape) timeToRegain(tokens int64) int64 {
	span := int64(min(math.Ceil(float64(tokens)/s.rate()), MaxTokens))
	if s.Stepped {
		return (span + s.Period - 1) / s.Period * s.Period
	}
	return span
}

// sightingOf reads the shared store's answer to a request.
func sightingOf(r *Request, result *Result) sighting {
	s := r.Shape
	seen := sighting{
		at:        result.At,
		used:      result.Used,
		price:     s.Price,
		fadesFrom: result.At,
		ends:      result.At + result.Reset.Microseconds(),
	}
	switch {
	case s.lapsesAtOnce():
		seen.fadesFrom = seen.ends
	case s.Stepped:
		// The bucket is full at one of its steps, which tells when the latest one was.
		steps := (seen.ends - seen.at + s.Period - 1) / s.Period
		seen.fadesFrom = seen.ends - steps*s.Period
	case !s.refills():
		// An overdraft lapses along with the charges that made it.
		seen.used = min(seen.used, s.Capacity)
		if result.Denied && r.Cost <= s.Capacity {
			// A denial tells when there will be room, which is better than a guess.
			lacking := max(seen.used+r.Cost-s.Capacity, 0)
			seen.fadesFrom += max(result.Wait.Microseconds()-s.timeToRegain(lacking), 0)
		}
		if s.Algorithm == SlidingWindow {
			// The reset is only the end of this window, whose count fades during the next.
			seen.ends += s.Period
		}
	}
	return seen
}

// usedAt returns how much of the usage is left at an instant, in the tokens of a limit that may
// have changed since.
func (seen *sighting) usedAt(s *Shape, now int64) int64 {
	if now >= seen.ends {
		return 0
	}
	used := float64(seen.used)
	if s.Price != seen.price {
		// As in a store, a lower limit starts at worst with nothing left.
		used = min(used*s.Price/seen.price, max(used, float64(s.Capacity)))
	}
	elapsed := max(now-seen.fadesFrom, 0)
	if s.Stepped {
		elapsed -= elapsed % s.Period
	}
	return int64(max(used-float64(elapsed)*s.rate(), 0))
}

// timeToLose returns the microseconds from now until some tokens of the usage have gone.
func (seen *sighting) timeToLose(tokens int64, s *Shape, now int64) int64 {
	start := max(seen.fadesFrom, now)
	if s.Stepped {
		start -= (start - seen.fadesFrom) % s.Period
	}
	return min(start+s.timeToRegain(tokens), seen.ends) - now
}

// pause keeps what is left of the usage from fading until an instant. A bucket regains tokens
// only once, so this is for the time in which the replica's own share is regaining them.
func (seen *sighting) pause(s *Shape, now, until int64) {
	seen.used = seen.usedAt(s, now)
	seen.price = s.Price
	seen.fadesFrom = until
	seen.ends = until + s.timeToRegain(seen.used)
}
