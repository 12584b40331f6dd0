package estimated

import "github.com/tollgate-rls/tollgate/backend"

// A correction adds to an earlier charge or takes back from it, and leaves the window
// when that charge does. It may come to another replica than the one that holds the charge.

// chargeOf returns when the charge that a request corrects leaves the window. It does not
// count if the request names none, or if it has left or been wiped by a reset.
func (s *Store) chargeOf(c counter, r *backend.Request, now int64) (leaves int64, counts bool) {
	if r.Undoes.At <= 0 {
		return 0, false
	}
	if sh := c.sharing(); sh != nil && r.Undoes.At <= sh.resetAt {
		return 0, false
	}
	// Another replica's clock may be a little ahead, but no charge is from the future.
	chargedAt := min(r.Undoes.At-s.offset, s.chargeTime(c, now))
	leaves = chargedAt + c.period
	return leaves, leaves > now
}

// entryFor returns the index of the only entry that can hold a charge, and whether it might.
// If it does not, that is where a new entry for the charge belongs.
func (c counter) entryFor(leaves int64) (i int, might bool) {
	// An entry leaves with its last charge, which is at most its span after its first.
	i = c.find(leaves)
	return i, i < len(c.log()) && c.log()[i].leaves-leaves <= c.entrySpan()
}

// chargeRequest charges a Take, beside the earlier charge that it adds to if that still counts.
func (s *Store) chargeRequest(c counter, r *backend.Request, now int64) {
	extra := units(r)
	leaves, counts := s.chargeOf(c, r, now)
	if !counts || extra <= 0 {
		s.charge(c, extra, now)
		return
	}
	i, might := c.entryFor(leaves)
	if might && s.extraJoins(c, c.log()[i], extra, leaves) {
		c.adjust(i, extra)
	} else {
		s.insert(c, i, entry{leaves: leaves, units: extra})
	}
	c.noteSpent(extra)
}

// extraJoins reports whether an extra charge can join an entry that might hold the first.
func (s *Store) extraJoins(c counter, e entry, extra float64, leaves int64) bool {
	// A replica that is alone made the first charge itself, so this is its entry.
	if s.Board == nil || e.leaves == leaves {
		return true
	}
	return s.hasRoomFor(c, e, extra)
}

func (s *Store) refund(c counter, r *backend.Request, now int64) {
	back := units(r)
	if r.Undoes.At == 0 {
		s.refundLatest(c, back, now)
		return
	}
	leaves, counts := s.chargeOf(c, r, now)
	if !counts {
		return
	}
	if s.Board == nil {
		// Every charge is in this log, so a refund takes no more than its entry holds.
		if i, might := c.entryFor(leaves); might {
			c.adjust(i, -min(back, c.log()[i].units))
		}
		return
	}
	chargedAt := leaves - c.period
	back = max(min(back, s.refundable(c, back, chargedAt, now)), 0)
	s.logRefund(c, back, leaves)
	s.noteRefund(c, back, chargedAt, now)
}

// refundable keeps refunds from going beyond full, but allows for what peers may
// not have reported of a charge made at some time.
func (s *Store) refundable(c counter, units float64, chargedAt, now int64) float64 {
	known := s.balance(c, now)
	mayNotHaveHeard := !c.shared || c.heardAt() < chargedAt+s.extrapolationLimit()
	if mayNotHaveHeard {
		return known + max(c.limit, units)
	}
	// By now peers have reported everything but what their quiet buckets hold back.
	return known + quietPart*c.limit
}

// logRefund logs a refund of a charge that any replica may hold.
func (s *Store) logRefund(c counter, units float64, leaves int64) {
	log := c.log()
	i, might := c.entryFor(leaves)
	if might && log[i].leaves == leaves {
		c.adjust(i, -units)
		return
	}
	// If the charge is not in this entry after all, the error is at most its size.
	if might && log[i].units > 0 && log[i].units <= s.entrySize(c) {
		back := min(units, log[i].units)
		c.adjust(i, -back)
		units -= back
	}
	if units <= c.limit*tolerance {
		return
	}

	// The rest is of a peer's charge, and is logged as a negative entry.
	if i > 0 && s.refundJoins(c, log[i-1], units, leaves) {
		c.adjust(i-1, -units)
		return
	}
	s.insert(c, i, entry{leaves: leaves, units: -units})
}

// refundJoins reports whether a refund can join the entry before its own position. It then
// leaves a little early, which errs towards denying.
func (s *Store) refundJoins(c counter, earlier entry, units float64, leaves int64) bool {
	holdsRefunds := earlier.units < 0
	return holdsRefunds && units-earlier.units <= s.entrySize(c) && leaves-earlier.leaves < c.entrySpan()
}
