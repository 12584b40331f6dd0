package estimated

import "github.com/tollgate-rls/tollgate/backend/internal/eviction"

// A record is what every bucket needs. It holds no pointer, so the collector never scans
// it. What only some need is in a lastExchange or in extras.
type record struct {
	ref  ref
	next position // in its chain

	// These say where its other parts are in its chunk.
	keyStart         uint32
	keyLength        uint32
	lastExchangeSlot slot
	extrasSlot       slot

	shortLength uint8        // of shortLog
	lookup      lookupNumber // that it waits for
	queued      queue        // in which it waits to be reported
	shared      bool         // it has taken part in an exchange
	informed    bool         // it has asked the board
	unposted    bool         // it has been used since its last report
	throttled   bool         // it has denied a call since it was created or reset
	class       eviction.Class

	// These are not times but readings of its class's created. Under a flood of new keys, what
	// matters for eviction is how many have come since, and not how long that took.
	createdAt uint32
	usedAt    uint32

	period int64
	// limit is the highest amount that calls have brought lately, and is what the
	// replicas share out. Each call is still held to its own.
	limit   float64
	limitAt int64 // when a call last brought it

	shortLog [1]entry // most logs need no more
	own      float64  // the log's sum, which is below zero if it has mostly had refunds
	openedAt int64    // when the last entry got its first charge
	// unreported is what has been admitted, less refunds, since the last report that the
	// board is known to have. It is what counts against the allowance.
	unreported float64
	refunded   float64 // since the latest report
	pending    float64 // passed earlier in the call being decided
}

// A lastExchange is what a bucket keeps of its latest exchange. Most keys of a flood
// never have one.
type lastExchange struct {
	measuredAt int64       // when its latest report was made
	heardAt    int64       // when the latest reply came; 0 if it must act as if none had
	keptUntil  int64       // how long the board has been asked to keep its key, on the board's clock
	posted     reportTimes // of the latest report that the board took
}

// extras are the parts of a bucket that most do without. Any may be nil.
type extras struct {
	longLog []entry
	sharing *sharing
	surge   *surge
}

// A counter is one bucket on this replica. Records move when one is removed, so
// whatever outlasts that, or the store's lock, must keep the ref instead.
type counter struct {
	*record
	chunk *chunk // that holds the record
}

func (c counter) key() []byte { return c.chunk.keys[c.keyStart:][:c.keyLength] }

// lastExchange returns a copy, or zeros if there is none.
func (c counter) lastExchange() lastExchange { return c.chunk.lastExchanges.get(c.lastExchangeSlot) }

func (c counter) setLastExchange(last lastExchange) {
	c.chunk.lastExchanges.set(&c.lastExchangeSlot, last)
}

func (c counter) heardAt() int64 { return c.lastExchange().heardAt }

func (c counter) setHeardAt(t int64) {
	last := c.lastExchange()
	last.heardAt = t
	c.setLastExchange(last)
}

// extras returns nil if there are none.
func (c counter) extras() *extras { return c.chunk.extras.get(c.extrasSlot) }

func (c counter) setExtras(x *extras) { c.chunk.extras.set(&c.extrasSlot, x) }

// ensureExtras returns the extras, which it adds if need be.
func (c counter) ensureExtras() *extras {
	if c.extras() == nil {
		c.setExtras(new(extras))
	}
	return c.extras()
}

// log returns the entries, oldest first. Changing one changes the counter's own.
func (c counter) log() []entry {
	if x := c.extras(); x != nil && x.longLog != nil {
		return x.longLog
	}
	return c.shortLog[:c.shortLength]
}

// setLog leaves a long log in the extras when it shrinks, since it may soon grow again.
func (c counter) setLog(log []entry) {
	x := c.extras()
	wasLong := x != nil && x.longLog != nil
	if wasLong || len(log) > len(c.shortLog) {
		c.ensureExtras().longLog = log
		return
	}
	copy(c.shortLog[:], log)
	c.shortLength = uint8(len(log))
}

// sharing returns nil if the bucket has nothing under way with its peers.
func (c counter) sharing() *sharing {
	if x := c.extras(); x != nil {
		return x.sharing
	}
	return nil
}

// ensureSharing returns the sharing, which it adds if need be.
func (c counter) ensureSharing() *sharing {
	x := c.ensureExtras()
	if x.sharing == nil {
		x.sharing = new(sharing)
		c.shared = true
	}
	return x.sharing
}
