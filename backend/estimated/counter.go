package estimated

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

func (s *Store) counterOf(r *backend.Request, now int64) counter {
	c, held := s.counters.find(r.Key)
	if !held {
		s.created++
		c = s.counters.add(r.Key)
		c.born = s.created
	}
	// A correction may bring an amount that is no longer in force.
	if amount := limitOf(r); c.limit == 0 || offers(r) && (amount >= c.limit || now-c.limitAt >= s.extrapolationLimit()) {
		c.limit, c.limitAt = amount, now
	}
	c.period = r.Shape.Period
	// Exchanges do this, unless the board is away.
	if sh := c.sharing(); sh != nil && len(sh.loose) > 0 && now-sh.loose[0].at >= 2*s.extrapolationLimit() {
		s.placeLoose(c, now-s.extrapolationLimit(), now)
	}
	s.dropEntries(c, now)
	return c
}

// spent notes units admitted, or given back if they are negative.
func (c counter) spent(units float64) {
	c.unreported += units
	if sh := c.sharing(); sh != nil {
		sh.admitted += units
	}
}

// gaveBack notes a refund of a charge made at some time. Until it is posted the
// room is this replica's alone. That may be long if there is no news, and peers
// will take the same room when the charge leaves, unless they never heard of it.
func (s *Store) gaveBack(c counter, units float64, chargedAt, now int64) {
	c.refunded += units
	if !c.shared || s.isReporting(c, now) || chargedAt >= c.heardAt() {
		c.spent(-units)
	}
}

func (s *Store) isReporting(c counter, now int64) bool {
	return c.sharing() != nil && now-c.heardAt() < s.extrapolationLimit()
}

// forget drops what was admitted up to a reset.
func (s *Store) forget(c counter, resetAt int64) {
	s.dropEntries(c, resetAt+c.period)
	c.throttled, c.unreported = false, max(min(c.unreported, c.own), 0)
	if s.Board == nil {
		// Refunds of the wiped charges will find this, and not a later one.
		s.insert(c, 0, entry{leaves: resetAt + c.period})
		return
	}
	sh := c.share()
	// Its allowance was of the old room, so it starts as if it had not heard.
	sh.resetAt, sh.forecast = resetAt+s.offset, forecast{}
	c.setHeardAt(0)
	sh.loose, sh.credit = slices.DeleteFunc(sh.loose, func(r looseRefund) bool { return r.at <= resetAt }), 0
}

// chargeTime is now, or just after a reset made in the same microsecond, so that
// a receipt's time tells whether the reset wiped its charge.
func (s *Store) chargeTime(c counter, now int64) int64 {
	if sh := c.sharing(); sh != nil && sh.resetAt == now+s.offset ||
		s.Board == nil && len(c.log()) > 0 && c.log()[0] == (entry{leaves: now + c.period}) {
		return now + 1
	}
	return now
}

// waitFor returns the time until this replica's count has fallen by excess, or
// until a peer's next falls if that is sooner.
func (c counter) waitFor(excess float64, now int64) int64 {
	at, log := now+c.period, c.log()
	for i := 0; i < len(log) && excess > 0; i++ {
		if excess -= log[i].units; excess <= 0 {
			at = log[i].leaves
		}
	}
	if sh := c.sharing(); sh != nil && sh.forecast.nextFall > now {
		at = min(at, sh.forecast.nextFall)
	}
	return at - now
}

// emptyAt returns when everything known will have left the window.
func (c counter) emptyAt() (at int64) {
	for _, e := range slices.Backward(c.log()) {
		if e.units != 0 {
			at = e.leaves
			break
		}
	}
	if sh := c.sharing(); sh != nil {
		at = max(at, sh.forecast.emptyAt)
	}
	return at
}
