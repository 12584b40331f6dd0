package estimated

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// A counter is one bucket on this replica.
type counter struct {
	key    string
	period int64
	// limit is the highest amount that calls have brought lately, and is what the
	// replicas share out. Each call is still held to its own.
	limit   float64
	limitAt int64

	log        []entry  // oldest first
	firstEntry [1]entry // most logs need no more, and the collector pays by the object
	own        float64  // their sum, which is below zero if it has mostly had refunds
	openedAt   int64    // of the last entry
	// unreported is what has been admitted, less refunds, since the report before
	// the latest reply.
	unreported float64
	refunded   float64 // since the latest report
	pending    float64 // passed earlier in the call being decided

	shared *shared // nil until it takes part in an exchange
	lookup *lookup // nil unless one is on its way
	surge  *surge  // nil without max_acceleration

	// These are readings of Store.created, which is how a flood of keys tells time.
	born, used int64

	queued    queue
	informed  bool // it has asked the board
	unposted  bool // it has been used since its last report
	throttled bool
	dropped   bool
}

func (s *Store) counterOf(r *backend.Request, now int64) *counter {
	c := s.counters[string(r.Key)]
	if c == nil {
		s.created++
		c = &counter{key: string(r.Key), born: s.created}
		c.log, s.counters[c.key] = c.firstEntry[:0], c
	}
	// A correction may bring an amount that is no longer in force.
	if amount := limitOf(r); c.limit == 0 || offers(r) && (amount >= c.limit || now-c.limitAt >= s.silence()) {
		c.limit, c.limitAt = amount, now
	}
	c.period = r.Shape.Period
	// Exchanges do this, unless the board is away.
	if sh := c.shared; sh != nil && len(sh.loose) > 0 && now-sh.loose[0].at >= 2*s.silence() {
		s.placeLoose(c, now-s.silence(), now)
	}
	s.dropEntries(c, now)
	return c
}

// spent notes units admitted, or given back if they are negative.
func (c *counter) spent(units float64) {
	c.unreported += units
	if c.shared != nil {
		c.shared.admitted += units
	}
}

// gaveBack notes a refund of a charge made at some time. Until it is posted the
// room is this replica's alone. That may be long if there is no news, and peers
// will take the same room when the charge leaves, unless they never heard of it.
func (s *Store) gaveBack(c *counter, units float64, chargedAt, now int64) {
	c.refunded += units
	if sh := c.shared; sh == nil || s.awake(c, now) || chargedAt >= sh.heardAt {
		c.spent(-units)
	}
}

func (s *Store) awake(c *counter, now int64) bool {
	return c.shared != nil && now-c.shared.heardAt < s.silence()
}

// forget drops what was admitted up to a reset.
func (s *Store) forget(c *counter, resetAt int64) {
	s.dropEntries(c, resetAt+c.period)
	c.throttled, c.unreported = false, max(min(c.unreported, c.own), 0)
	if s.Board == nil {
		// Refunds of the wiped charges will find this, and not a later one.
		s.insert(c, 0, entry{leaves: resetAt + c.period})
		return
	}
	sh := c.share()
	// Its allowance was of the old room, so it starts as if it had not heard.
	sh.resetAt, sh.forecast, sh.heardAt = resetAt+s.offset, forecast{}, 0
	sh.loose, sh.credit = slices.DeleteFunc(sh.loose, func(r looseRefund) bool { return r.at <= resetAt }), 0
}

// chargeTime is now, or just after a reset made in the same microsecond, so that
// a receipt's time tells whether the reset wiped its charge.
func (s *Store) chargeTime(c *counter, now int64) int64 {
	if c.shared != nil && c.shared.resetAt == now+s.offset ||
		s.Board == nil && len(c.log) > 0 && c.log[0] == (entry{leaves: now + c.period}) {
		return now + 1
	}
	return now
}

// waitFor returns the time until this replica's count has fallen by excess, or
// until a peer's next falls if that is sooner.
func (c *counter) waitFor(excess float64, now int64) int64 {
	at := now + c.period
	for i := 0; i < len(c.log) && excess > 0; i++ {
		if excess -= c.log[i].units; excess <= 0 {
			at = c.log[i].leaves
		}
	}
	if c.shared != nil && c.shared.forecast.nextFall > now {
		at = min(at, c.shared.forecast.nextFall)
	}
	return at - now
}

// emptyAt returns when everything known will have left the window.
func (c *counter) emptyAt() (at int64) {
	for _, e := range slices.Backward(c.log) {
		if e.units != 0 {
			at = e.leaves
			break
		}
	}
	if c.shared != nil {
		at = max(at, c.shared.forecast.emptyAt)
	}
	return at
}
