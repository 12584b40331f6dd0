package estimated

import "github.com/tollgate-rls/tollgate/backend"

// chargeOf returns when the charge that a request corrects leaves the window,
// unless it has left or been wiped.
func (s *Store) chargeOf(c counter, r *backend.Request, now int64) (leaves int64, counts bool) {
	if sh := c.sharing(); r.Undoes.At <= 0 || sh != nil && r.Undoes.At <= sh.resetAt {
		return 0, false
	}
	leaves = min(r.Undoes.At-s.offset, s.chargeTime(c, now)) + c.period
	return leaves, leaves > now
}

// holder returns the index of the only entry that can hold a charge, and whether it might.
func (c counter) holder(leaves int64) (i int, might bool) {
	i = c.find(leaves)
	return i, i < len(c.log()) && c.log()[i].leaves-leaves <= c.period/entriesPerPeriod
}

// pay charges a Take, beside the earlier charge that it adds to if that still counts.
func (s *Store) pay(c counter, r *backend.Request, now int64) {
	extra := units(r)
	leaves, counts := s.chargeOf(c, r, now)
	if !counts || extra <= 0 {
		s.charge(c, extra, now)
		return
	}
	log := c.log()
	if i, might := c.holder(leaves); might && (s.Board == nil || log[i].leaves == leaves || log[i].units >= 0 && log[i].units+extra <= s.entrySize(c)) {
		c.adjust(i, extra)
	} else {
		s.insert(c, i, entry{leaves, extra})
	}
	c.spent(extra)
}

func (s *Store) refund(c counter, r *backend.Request, now int64) {
	if r.Undoes.At == 0 {
		s.refundLatest(c, units(r), now)
		return
	}
	leaves, counts := s.chargeOf(c, r, now)
	if !counts {
		return
	}
	if s.Board != nil {
		back := max(min(units(r), s.refundable(c, units(r), leaves-c.period, now)), 0)
		s.credit(c, back, leaves)
		s.gaveBack(c, back, leaves-c.period, now)
	} else if i, might := c.holder(leaves); might {
		c.adjust(i, -min(units(r), c.log()[i].units))
	}
}

// refundable keeps refunds from going beyond full, but allows for what peers may
// not have reported of a charge made at some time.
func (s *Store) refundable(c counter, units float64, chargedAt, now int64) float64 {
	known := s.balance(c, now)
	if !c.shared || c.heardAt() < chargedAt+s.extrapolationLimit() {
		return known + max(c.limit, units)
	}
	return known + quietPart*c.limit
}

// credit logs a refund of a charge that any replica may hold.
func (s *Store) credit(c counter, units float64, leaves int64) {
	log := c.log()
	i, might := c.holder(leaves)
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
	switch {
	case units <= c.limit*tolerance:
	case i > 0 && log[i-1].units < 0 && units-log[i-1].units <= s.entrySize(c) && leaves-log[i-1].leaves < c.period/entriesPerPeriod:
		c.adjust(i-1, -units)
	default:
		s.insert(c, i, entry{leaves, -units})
	}
}
