package notices

import (
	"math"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const wholeAmount = 100 * config.One // percent

// A gauge reads a bucket's tokens as usage of its limit's amount. It is a copy of all that this
// takes, so it outlasts its call.
type gauge struct {
	shape backend.Shape
	// amount is what the shares are of. It is what a full bucket holds, less any savings.
	amount config.Amount
	// savings is the room in which a bucket saves up allowance. A bucket that lacks only that
	// has used nothing.
	savings config.Amount
	// step is what a bucket that drains has its usage rounded up to, and 0 for any other.
	step config.Amount
}

func gaugeOf(c *decision.Check) gauge {
	limit := c.Limit
	g := gauge{shape: *c.Request.Shape, amount: limit.Burst}
	if limit.Initial < limit.Burst {
		g.amount = min(limit.Amount, limit.Burst)
		g.savings = limit.Burst - g.amount
	}
	switch g.shape.Algorithm {
	case backend.TokenBucket, backend.LeakyBucket, backend.SlidingWindow, backend.Estimated:
		// Ten calls of ten leave a little under ten in use, since some came back meanwhile.
		g.step = config.One
		if limit.Meter != nil || c.Cost%config.One != 0 || g.amount < config.One {
			g.step = g.place(1e3)
		}
	}
	return g
}

// place returns the highest power of ten that is no more than a unit, or than a part of the amount.
func (g *gauge) place(parts config.Amount) config.Amount {
	place := config.One
	for place > 1 && place > g.amount/parts {
		place /= 10
	}
	return place
}

// worth returns some tokens in the limit's unit.
func (g *gauge) worth(tokens int64) config.Amount {
	const most = 4 * config.MaxAmount
	units := float64(tokens) * float64(g.amount+g.savings) / float64(max(g.shape.Capacity, 1))
	return config.Amount(math.Round(min(units, float64(most))))
}

// usage returns what a level of tokens has used of the amount, apart from some estimates.
func (g *gauge) usage(tokens int64, estimates config.Amount) config.Amount {
	used := max(g.worth(tokens)-g.savings-estimates, 0)
	// Each price was rounded down to whole tokens, which must not keep a sum under its threshold.
	grain := g.place(1e7)
	used = (used + grain/2) / grain * grain
	if g.step > 0 {
		used = (used + g.step - 1) / g.step * g.step
	}
	return used
}

// passes reports whether some usage is at least a percentage of the amount.
func (g *gauge) passes(used, share config.Amount) bool {
	return float64(used)*float64(wholeAmount) >= float64(g.amount)*float64(share)
}

// A shareSet has a bit for each of a limit's thresholds, by its index in notify_at.
type shareSet uint8

func (set shareSet) has(index int) bool { return set&(1<<index) != 0 }

// shares is a copy of notify_at that takes no allocation. Those that it lacks are 0.
type shares [8]config.Amount

func (s *shares) all() (set shareSet) {
	for i, share := range s {
		if share > 0 {
			set |= 1 << i
		}
	}
	return set
}

// passedBy returns the thresholds that some usage has reached.
func (s *shares) passedBy(g *gauge, used config.Amount) (set shareSet) {
	for i, share := range s {
		if share > 0 && g.passes(used, share) {
			set |= 1 << i
		}
	}
	return set
}

// A sighting is a bucket's level as one call found it.
type sighting struct {
	gauge
	shares shares
	// settles is set if the level holds estimates that are no usage yet.
	settles bool
	reading backend.Reading
	// window is the end of a fixed window in Unix seconds, or 0.
	window int64
	// lacks is 0 unless the call was denied. The amount then counts as used up if less than
	// this is left.
	lacks config.Amount
	// landed is the id of the flight that the call settled, or 0.
	landed uint64

	// These are set once the sighting is worth keeping.
	seen    time.Time
	subject string // as appendSubject wrote it
}

// sightingOf leaves the thresholds, and whether the meter settles, to its caller.
func sightingOf(c *decision.Check) sighting {
	s := sighting{gauge: gaugeOf(c)}
	s.read(c.Result)
	fitsAFullBucket := c.Request.Cost <= s.shape.Capacity
	if c.Result.Denied && c.Refusal == "" && !c.Result.Surging && fitsAFullBucket {
		s.lacks = s.lackingFor(c)
	}
	return s
}

// sightingByRules is for a check whose limit is from the rules, and not from a receipt.
func sightingByRules(c *decision.Check) sighting {
	s := sightingOf(c)
	copy(s.shares[:], c.Limit.NotifyAt)
	s.settles = settles(c.Limit.Meter)
	return s
}

// settles reports whether a meter, which may be nil, is charged estimates.
func settles(m *config.Meter) bool {
	if m == nil {
		return false
	}
	hasPartThatSettles := func(price config.Price) bool {
		return slices.ContainsFunc(price.Of, func(part config.PricePart) bool { return part.Meter.Settle != nil })
	}
	return m.Settle != nil || slices.ContainsFunc(m.Prices, hasPartThatSettles)
}

// lackingFor keeps one outsized call from passing for the end of a budget. What is left must be
// too little for the call, and also under a tenth of the amount or too little for an ordinary call.
func (s *sighting) lackingFor(c *decision.Check) config.Amount {
	asked := s.worth(c.Request.Cost)
	ordinary := c.Cost.Float()
	if meter := c.Limit.Meter; meter != nil {
		ordinary *= meter.Default.Float()
		if len(meter.Prices) > 0 {
			// Such a meter has no one ordinary weight.
			ordinary = s.amount.Float() / 2
		}
	}
	ordinary = min(ordinary, asked.Float())
	return min(asked, max(s.amount/10, config.Amount(math.Round(ordinary*float64(config.One)))))
}

// read takes the level from a store's answer.
func (s *sighting) read(result *backend.Result) {
	s.reading = result.Reading
	if s.shape.Algorithm == backend.FixedWindow || s.shape.Algorithm == backend.Counter {
		s.window = time.UnixMicro(result.At).Add(result.Reset).Round(time.Second).Unix()
	}
}

// reaches returns the thresholds that are passed, if some estimates in the level are left out.
func (s *sighting) reaches(estimates config.Amount) shareSet {
	used := s.usage(s.reading.Used, estimates)
	set := s.shares.passedBy(&s.gauge, used)
	if s.lacks > 0 && s.amount-used < s.lacks {
		if whole := slices.Index(s.shares[:], wholeAmount); whole >= 0 {
			set |= 1 << whole
		}
	}
	return set
}

// A term is the circumstances in which each threshold is posted once.
type term struct {
	amount config.Amount
	window int64
	shares shares
}

func (s *sighting) term() term { return term{amount: s.amount, window: s.window, shares: s.shares} }

func (s *sighting) period() time.Duration { return time.Duration(s.shape.Period) * time.Microsecond }

// isShared reports whether a check's level is the bucket's own, as the store has just read it.
// In an outage it is this replica's share, or nothing.
func isShared(c *decision.Check) bool {
	return c.Result.At != 0 && !c.Result.Fallback && !c.Result.Failed && !c.Result.Remembered
}

// isWatched reports whether a check is the own bucket of a live limit with notify_at.
func isWatched(c *decision.Check) bool {
	return len(c.Limit.NotifyAt) > 0 && !c.Mirror && !c.Shadow && c.Limit.Amount > 0
}
