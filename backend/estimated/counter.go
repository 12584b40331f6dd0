package estimated

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
)

// counterOf returns a request's counter, which it adds if need be, brought up to date.
func (s *Store) counterOf(r *backend.Request, now int64) counter {
	c, held := s.counters.find(r.Key)
	class := eviction.ClassOf(r)
	if !held {
		c = s.counters.add(r.Key)
		s.joinClass(c, class)
	} else if class > c.class {
		// A class never falls, since a settlement does not know whose bucket it corrects.
		s.leaveClass(c)
		s.joinClass(c, class)
	}
	s.noteLimit(c, r, now)
	c.period = r.Shape.Period

	// Exchanges log the untimed refunds. One that has waited twice as long as it should
	// shows that the board is away, and is logged here instead.
	if c.hasUntimed() && now-c.sharing().untimed[0].at >= 2*s.extrapolationLimit() {
		s.logUntimed(c, now-s.extrapolationLimit(), now)
	}
	s.dropEntries(c, now)
	return c
}

// noteLimit keeps c.limit at the highest amount that calls have brought lately.
func (s *Store) noteLimit(c counter, r *backend.Request, now int64) {
	amount := limitOf(r)
	isNew := c.limit == 0
	supersedes := amount >= c.limit || now-c.limitAt >= s.extrapolationLimit()
	// Only a new call is believed, since a correction may bring an amount that is no longer in force.
	if isNew || (seeksAdmission(r) && supersedes) {
		c.limit = amount
		c.limitAt = now
	}
}

// noteSpent notes units admitted, or given back if they are negative.
func (c counter) noteSpent(units float64) {
	c.unreported += units
	if sh := c.sharing(); sh != nil {
		sh.admitted += units
	}
}

// noteRefund notes a refund of a charge made at some time, and decides whether this replica
// may spend the room again before it has posted the refund.
func (s *Store) noteRefund(c counter, units float64, chargedAt, now int64) {
	c.refunded += units
	// Until the refund is posted, the room is this replica's alone. With no news that may be
	// long, and peers will take the same room when the charge leaves. So the room is not
	// used then, unless they never heard of the charge.
	if !c.shared || s.isReporting(c, now) || chargedAt >= c.heardAt() {
		c.noteSpent(-units)
	}
}

// isReporting reports whether a bucket had an exchange recently enough to go by its allowance.
func (s *Store) isReporting(c counter, now int64) bool {
	return c.sharing() != nil && now-c.heardAt() < s.extrapolationLimit()
}

// forget drops what was admitted up to a reset.
func (s *Store) forget(c counter, resetAt int64) {
	s.dropEntries(c, resetAt+c.period)
	c.throttled = false
	c.unreported = max(min(c.unreported, c.own), 0)
	if s.Board == nil {
		// Refunds of the wiped charges will find this empty entry, and not a later one.
		s.insert(c, 0, entry{leaves: resetAt + c.period})
		return
	}

	sh := c.ensureSharing()
	sh.resetAt = resetAt + s.offset
	sh.forecast = forecast{}
	// Its allowance was a part of the old room, so it starts as if it had not heard.
	c.setHeardAt(0)
	sh.untimed = slices.DeleteFunc(sh.untimed, func(r untimedRefund) bool { return r.at <= resetAt })
	sh.credit = 0
}

// chargeTime is now, or just after a reset made in the same microsecond, so that
// a receipt's time tells whether the reset wiped its charge.
func (s *Store) chargeTime(c counter, now int64) int64 {
	if s.wasResetAt(c, now) {
		return now + 1
	}
	return now
}

func (s *Store) wasResetAt(c counter, t int64) bool {
	if sh := c.sharing(); sh != nil && sh.resetAt == t+s.offset {
		return true
	}
	// A replica that is alone has only the empty entry that forget leaves.
	return s.Board == nil && len(c.log()) > 0 && c.log()[0] == entry{leaves: t + c.period}
}

// waitFor returns the time until this replica's count has fallen by excess, which is above
// zero, or until a peer's next falls if that is sooner.
func (c counter) waitFor(excess float64, now int64) int64 {
	// If its own charges are not enough, all that is known will have left in a period.
	at := now + c.period
	for _, e := range c.log() {
		excess -= e.units
		if excess <= 0 {
			at = e.leaves
			break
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
