package estimated

// An untimedRefund names no charge, so it takes back the latest ones. They may be a
// peer's and not yet reported, so it waits before it is logged beside them.
// Meanwhile it counts as credit, as far as there is known usage to cover it.
type untimedRefund struct {
	at    int64
	units float64
}

const (
	// maxUntimed bounds the refunds that wait in one bucket. A further one joins the newest.
	maxUntimed = 64
	// unknownChargeTime is before any exchange, so peers are taken to have heard of the charge.
	unknownChargeTime = -1
)

func (c counter) hasUntimed() bool {
	sh := c.sharing()
	return sh != nil && len(sh.untimed) > 0
}

// refundLatest makes a refund that names no charge.
func (s *Store) refundLatest(c counter, units float64, now int64) {
	known := s.estimate(c, now)

	// First it takes back what it can be sure of from its own log.
	var back float64
	sh := c.sharing()
	peersHoldNothing := sh == nil || sh.forecast.emptyAt <= now
	if peersHoldNothing {
		back = s.takeBack(c, min(units, known), 0, now)
	} else if !s.isReporting(c, now) {
		// With no news, its own charges since are the latest that it knows of.
		back = s.takeBack(c, min(units, known), c.heardAt()+c.period, now)
	}
	units -= back
	known -= back
	if s.Board == nil || units <= c.limit*tolerance {
		return
	}

	// The rest waits for the peers' reports.
	sh = c.ensureSharing()
	s.addUntimed(sh, units, now)
	covered := min(units, known)
	sh.credit += covered
	s.noteRefund(c, covered, unknownChargeTime, now)
}

func (s *Store) addUntimed(sh *sharing, units float64, now int64) {
	if len(sh.untimed) > 0 {
		newest := &sh.untimed[len(sh.untimed)-1]
		sameSpan := now/s.mergeSpan() == newest.at/s.mergeSpan()
		if sameSpan || len(sh.untimed) == maxUntimed {
			newest.at = now
			newest.units += units
			return
		}
	}
	sh.untimed = append(sh.untimed, untimedRefund{at: now, units: units})
}

// mergeSpan is how far apart untimed refunds may be and still wait as one.
func (s *Store) mergeSpan() int64 { return max(s.forecastLifetime()/4, 1) }

// takeBack refunds this replica's latest charges, of those that leave at or after
// a time, and returns how much of them it found.
func (s *Store) takeBack(c counter, units float64, from, now int64) (found float64) {
	log := c.log()
	for i := len(log) - 1; i >= 0; i-- {
		wantsMore := units-found > c.limit*tolerance
		if !wantsMore || log[i].leaves < from {
			break
		}
		// An entry of refunds has nothing to give back.
		back := min(units-found, log[i].units)
		if back > 0 {
			c.adjust(i, -back)
			s.noteRefund(c, back, log[i].leaves-c.period, now)
			found += back
		}
	}
	return found
}

// logUntimed logs the untimed refunds made by some time, and drops what no charge covers.
func (s *Store) logUntimed(c counter, madeBy, now int64) {
	if !c.hasUntimed() {
		return
	}
	sh := c.sharing()
	usage := s.futureCount(c, now)
	// Peers' untimed refunds may be of the same charges, so that much is left for them.
	promised := s.makeForecast(sh, now).credit

	for len(sh.untimed) > 0 && sh.untimed[0].at <= madeBy {
		r := sh.untimed[0]
		// A refund can be only of charges made before it, which are those that leave by then.
		leaves := r.at + c.period
		covered := min(r.units, usage.leavingBy(leaves), usage.at(now)-promised)
		usage.takeLatest(covered, leaves, func(units float64, until int64) {
			s.logRefund(c, units, until)
		})
		sh.untimed = sh.untimed[1:]
	}

	// Those that still wait count as credit, as far as the charges that are left cover them.
	waiting := 0.0
	for _, r := range sh.untimed {
		waiting = min(waiting+r.units, usage.leavingBy(r.at+c.period))
	}
	sh.credit = waiting
	s.enqueue(c, promptly)
}
