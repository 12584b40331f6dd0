package estimated

import (
	"cmp"
	"math"
	"slices"
)

// A looseRefund names no charge, so it takes back the latest ones. They may be a
// peer's and not yet reported, so it waits before it is logged beside them.
// Meanwhile it counts as credit, as far as there is known usage to cover it.
type looseRefund struct {
	at    int64
	units float64
}

const maxLoose = 64

func (c counter) hasLoose() bool {
	sh := c.sharing()
	return sh != nil && len(sh.loose) > 0
}

func (s *Store) refundLatest(c counter, units float64, now int64) {
	known := s.estimate(c, now)
	var back float64
	if sh := c.sharing(); sh == nil || sh.forecast.emptyAt <= now {
		back = s.takeBack(c, min(units, known), 0, now)
	} else if !s.isReporting(c, now) {
		// With no news, its own charges since are the latest that it knows of.
		back = s.takeBack(c, min(units, known), c.heardAt()+c.period, now)
	}
	units, known = units-back, known-back
	if s.Board == nil || units <= c.limit*tolerance {
		return
	}
	sh, granted := c.share(), min(units, known)
	if last := len(sh.loose) - 1; last >= 0 && (now/s.moment() == sh.loose[last].at/s.moment() || len(sh.loose) == maxLoose) {
		sh.loose[last] = looseRefund{now, sh.loose[last].units + units}
	} else {
		sh.loose = append(sh.loose, looseRefund{now, units})
	}
	sh.credit += granted
	s.gaveBack(c, granted, -1, now)
}

// moment is how far apart loose refunds may be and still wait as one.
func (s *Store) moment() int64 { return max(s.forecastLifetime()/4, 1) }

// takeBack refunds this replica's latest charges, of those that leave at or after
// a time, and returns how much of them it found.
func (s *Store) takeBack(c counter, units float64, from, now int64) (found float64) {
	log := c.log()
	for i := len(log) - 1; i >= 0 && log[i].leaves >= from && units-found > c.limit*tolerance; i-- {
		if back := min(units-found, log[i].units); back > 0 {
			c.adjust(i, -back)
			s.gaveBack(c, back, log[i].leaves-c.period, now)
			found += back
		}
	}
	return found
}

// placeLoose logs the loose refunds made by some time, and drops what no charge covers.
func (s *Store) placeLoose(c counter, madeBy, now int64) {
	if !c.hasLoose() {
		return
	}
	sh := c.sharing()
	// Peers' loose refunds may be of the same charges.
	usage, promised := s.outlook(c, now), s.makeForecast(sh, now).credit
	for ; len(sh.loose) > 0 && sh.loose[0].at <= madeBy; sh.loose = sh.loose[1:] {
		r := sh.loose[0]
		leaves := r.at + c.period
		usage.takeLatest(min(r.units, usage.chargedBy(leaves), usage.at(now)-promised), leaves, func(units float64, until int64) {
			s.credit(c, units, until)
		})
	}
	waiting := 0.0
	for _, r := range sh.loose {
		waiting = min(waiting+r.units, usage.chargedBy(r.at+c.period))
	}
	sh.credit = waiting
	s.enqueue(c, promptly)
}

// An outlook is the cluster's reported count from now on.
type outlook struct {
	levels []level // the last is 0 for ever
	// blur is how much the steps of reports may show as charged later than it was.
	blur float64
	// lag is how late clocks and rounding may make any charge look.
	lag int64
}

type level struct {
	until int64
	count float64
}

func (s *Store) outlook(c counter, now int64) (o outlook) {
	const float32Bits = 22
	o.lag = s.moment() + c.period>>float32Bits
	falls := slices.Clone(c.log())
	for _, peer := range c.sharing().peers {
		if peer.time(resetAt) < c.sharing().resetAt {
			continue
		}
		before, turnover := peer.get(count), 0.0
		for at := firstStep; at < len(peer); at += stepSize {
			after, left := peer.step(at)
			falls = append(falls, entry{peer.time(reportedAt) + after - s.offset, before - left})
			before, turnover = left, turnover+math.Abs(before-left)
		}
		o.blur += stepHeight(turnover, c.limit)
	}
	falls = slices.DeleteFunc(falls, func(e entry) bool { return e.leaves <= now })
	slices.SortFunc(falls, func(a, b entry) int { return cmp.Compare(b.leaves, a.leaves) })
	o.levels = append(make([]level, 0, len(falls)+1), level{until: math.MaxInt64})
	for _, e := range falls {
		if last := &o.levels[len(o.levels)-1]; last.until == e.leaves {
			last.count += e.units
		} else {
			o.levels = append(o.levels, level{e.leaves, last.count + e.units})
		}
	}
	slices.Reverse(o.levels)
	return o
}

func (o *outlook) at(t int64) float64 {
	i, _ := slices.BinarySearchFunc(o.levels, t+1, func(l level, t int64) int { return cmp.Compare(l.until, t) })
	return o.levels[min(i, len(o.levels)-1)].count
}

// chargedBy returns how much of the count may leave by a time.
func (o *outlook) chargedBy(leaves int64) float64 {
	return max(o.levels[0].count-o.outlasting(leaves), 0)
}

// outlasting returns how much of the count is sure to stay past a time.
func (o *outlook) outlasting(leaves int64) float64 { return max(o.at(leaves+o.lag)-o.blur, 0) }

// backing returns, for each level up to a time, the charges still to leave by then.
// An earlier refund outlasts its own charge by a moment, and that dip is passed over.
func (o *outlook) backing(leaves int64) []float64 {
	last := slices.IndexFunc(o.levels, func(l level) bool { return l.until >= leaves })
	backing, later, most := make([]float64, last+1), o.outlasting(leaves), 0.0
	for i := last; i >= 0; i-- {
		most = max(most, o.levels[i].count-later)
		backing[i] = most
	}
	return backing
}

// takeLatest lowers the count by some units for as long as charges that leave by
// a time cover them, and tells how long each part lasts.
func (o *outlook) takeLatest(units float64, leaves int64, lasts func(units float64, until int64)) {
	var from int64
	backing := o.backing(leaves)
	for i := 0; units > 0; i++ {
		l := &o.levels[i]
		covered := min(units, max(l.count, 0), backing[i])
		if covered < units && i > 0 {
			lasts(units-covered, from)
		}
		if l.until >= leaves {
			lasts(covered, leaves)
			o.levels = slices.Insert(o.levels, i, level{leaves, l.count - covered})
			return
		}
		units, from, l.count = covered, l.until, l.count-covered
	}
}
