package estimated

import (
	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// Charges join one log entry until it holds this part of the replica's count
	// or spans this part of the period. An entry leaves the window with its last
	// charge, which errs towards denying.
	entriesPerCount  = 256
	entriesPerPeriod = 16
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
	own        float64  // their sum
	openedAt   int64    // of the last entry
	// unreported is what has been admitted since the report before the latest reply.
	unreported float64
	pending    float64 // passed earlier in the call being decided

	shared *shared // nil until it takes part in an exchange
	surge  *surge  // nil without max_acceleration

	// These are readings of Store.created, which is how a flood of keys tells time.
	born, used int64

	queued    queue
	throttled bool
	dropped   bool
}

type entry struct {
	leaves int64
	units  float64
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
	s.dropEntries(c, now)
	return c
}

// dropEntries drops those that have left the window by a time.
func (s *Store) dropEntries(c *counter, by int64) {
	gone := 0
	for ; gone < len(c.log) && c.log[gone].leaves <= by; gone++ {
		c.own -= c.log[gone].units
	}
	if gone == len(c.log) {
		c.log, c.own = c.log[:0], 0
	} else {
		c.log = c.log[gone:]
	}
	s.entries, c.unreported = s.entries-gone, min(c.unreported, c.own)
}

func (s *Store) charge(c *counter, units float64, now int64) {
	if units <= 0 {
		return
	}
	last := len(c.log) - 1
	if last < 0 || now-c.openedAt >= c.period/entriesPerPeriod ||
		c.log[last].units+units > max(c.limit/s.replicas, c.own)/entriesPerCount {
		c.log, c.openedAt, last = append(c.log, entry{}), now, last+1
		s.entries++
	}
	c.log[last] = entry{now + c.period, c.log[last].units + units}
	c.own, c.unreported = c.own+units, c.unreported+units
	if c.shared != nil {
		c.shared.admitted += units
	}
}

// refund takes back this replica's latest charges. Any more is credit against its peers'.
func (s *Store) refund(c *counter, units float64, now int64) {
	for len(c.log) > 0 && units > c.limit*tolerance {
		last := &c.log[len(c.log)-1]
		back := min(units, last.units)
		last.units, c.own, c.unreported, units = last.units-back, c.own-back, max(c.unreported-back, 0), units-back
		if last.units <= c.limit*tolerance {
			c.log, c.openedAt = c.log[:len(c.log)-1], 0
			s.entries--
		}
	}
	if s.Board != nil && units > c.limit*tolerance {
		c.share().addCredit(min(units, c.limit), now, c.period)
	}
}

// forget drops what was admitted up to a reset.
func (s *Store) forget(c *counter, resetAt int64) {
	s.dropEntries(c, resetAt+c.period)
	if c.throttled = false; s.Board != nil {
		sh := c.share()
		// Its allowance was of the old room, so it starts as if it had not heard.
		sh.resetAt, sh.credit, sh.forecast, sh.heardAt = resetAt+s.offset, 0, forecast{}, 0
	}
}

// ownAt returns this replica's count at a later time, if it admits no more.
func (c *counter) ownAt(t int64) float64 {
	own := c.own
	for i := 0; i < len(c.log) && c.log[i].leaves <= t; i++ {
		own -= c.log[i].units
	}
	return own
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
	if len(c.log) > 0 {
		at = c.log[len(c.log)-1].leaves
	}
	if c.shared != nil {
		at = max(at, c.shared.forecast.emptyAt)
	}
	return at
}
