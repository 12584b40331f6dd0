package estimated

// A record is what every bucket needs. It holds no pointer, so the collector
// never scans it. What only some need is in a standing or an annex.
type record struct {
	ref  ref
	next position // in its chain
	// These are places in its chunk.
	keyStart, keyLength     uint32
	standingSlot, annexSlot slot

	shortLength uint8
	lookup      lookupNumber
	queued      queue
	shared      bool // it has taken part in an exchange
	informed    bool // it has asked the board
	unposted    bool // it has been used since its last report
	throttled   bool
	// These are readings of Store.created, which is how a flood of keys tells time.
	born, used uint32

	period int64
	// limit is the highest amount that calls have brought lately, and is what the
	// replicas share out. Each call is still held to its own.
	limit   float64
	limitAt int64

	shortLog [1]entry // most logs need no more
	own      float64  // the log's sum, which is below zero if it has mostly had refunds
	openedAt int64    // of the last entry
	// unreported is what has been admitted, less refunds, since the report before
	// the latest reply.
	unreported float64
	refunded   float64 // since the latest report
	pending    float64 // passed earlier in the call being decided
}

// A standing is what a bucket keeps of its latest exchange. Most keys of a flood
// never have one.
type standing struct {
	measuredAt, heardAt int64
	keptUntil           int64 // on the board's clock
	posted              stamp
}

// An annex holds the parts of a bucket that most do without. Any may be nil.
type annex struct {
	longLog []entry
	sharing *sharing
	surge   *surge
}

// A counter is one bucket on this replica. Records move when one is removed, so
// whatever outlasts that, or the store's lock, must keep the ref instead.
type counter struct {
	*record
	home *chunk
}

func (c counter) key() []byte { return c.home.keys[c.keyStart:][:c.keyLength] }

// standing returns zeros if there is none.
func (c counter) standing() standing { return c.home.standings.get(c.standingSlot) }

func (c counter) setStanding(st standing) { c.home.standings.set(&c.standingSlot, st) }

func (c counter) heardAt() int64 { return c.standing().heardAt }

func (c counter) setHeardAt(t int64) {
	st := c.standing()
	st.heardAt = t
	c.setStanding(st)
}

// annex returns nil if there is none.
func (c counter) annex() *annex { return c.home.annexes.get(c.annexSlot) }

func (c counter) setAnnex(a *annex) { c.home.annexes.set(&c.annexSlot, a) }

// extend returns the annex, which it adds if need be.
func (c counter) extend() *annex {
	if c.annex() == nil {
		c.setAnnex(new(annex))
	}
	return c.annex()
}

// log returns the entries, oldest first. They may be changed in place.
func (c counter) log() []entry {
	if a := c.annex(); a != nil && a.longLog != nil {
		return a.longLog
	}
	return c.shortLog[:c.shortLength]
}

// setLog leaves a long log in the annex when it shrinks, since it may soon grow again.
func (c counter) setLog(log []entry) {
	if a := c.annex(); len(log) > len(c.shortLog) || a != nil && a.longLog != nil {
		c.extend().longLog = log
	} else {
		c.shortLength = uint8(copy(c.shortLog[:], log))
	}
}

// sharing returns nil if the bucket has nothing under way with its peers.
func (c counter) sharing() *sharing {
	if a := c.annex(); a != nil {
		return a.sharing
	}
	return nil
}

// share returns the sharing, which it adds if need be.
func (c counter) share() *sharing {
	a := c.extend()
	if a.sharing == nil {
		a.sharing, c.shared = new(sharing), true
	}
	return a.sharing
}
