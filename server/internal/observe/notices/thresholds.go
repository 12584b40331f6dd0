package notices

import (
	"context"
	"hash/maphash"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	// A bucket is near a threshold from this part of its amount below it. So is one for which a
	// replica would otherwise keep hiddenParts' worth of estimates to itself.
	nearParts   = 4
	hiddenParts = 50

	// roundInterval is how often flights are recorded and sightings are judged.
	roundInterval = 50 * time.Millisecond
	// judgeAfter is how long a sighting waits, so that the flights that its level holds have been
	// recorded by every replica.
	judgeAfter = 250 * time.Millisecond
	// storeTimeout bounds each trip to the flight log, and each look at a subject's limit.
	storeTimeout = 2 * time.Second
)

// Thresholds is an observer that posts when usage passes a share in a limit's notify_at.
//
// Every answer of a store has the bucket's level, so a call that is far from a threshold costs a
// comparison. One that is at or past it leaves a sighting, which is judged in the background:
//
//   - The level holds the estimates of calls in flight, on any replica. Near a threshold, replicas
//     record those in a FlightLog, and they are taken off. The rest is settled usage.
//   - The amount may have changed since the call was admitted, so the decider is asked for it.
//   - A mark in the store makes one replica the sender.
//
// A sighting that only estimates keep under its threshold is looked at again until they are
// gone. So a post does not depend on a receipt coming back, or on a further call.
//
// What it gives up for free calls is the estimates that were admitted far from a threshold. If
// such a call is still in flight at the threshold, the post is early by its estimate.
type Thresholds struct {
	decider    *decision.Decider
	notifier   *Notifier
	store      backend.Store
	flights    FlightLog
	now        func() time.Time
	overflowed func()

	id      uint64 // tells this replica's notes from the others'
	pace    pace
	watches watches
}

// NewThresholds returns one that posts through a notifier, while Run does. It calls overflowed
// for each sighting or flight that a bound turns away.
func NewThresholds(n *Notifier, store backend.Store, flights FlightLog, now func() time.Time, overflowed func()) *Thresholds {
	t := &Thresholds{notifier: n, store: store, flights: flights, now: now, id: uint64(rand.Uint32()) + 1}
	t.pace.seed = maphash.MakeSeed()
	t.overflowed = func() {
		overflowed()
		if t.watches.warnFull.IsDue(now(), warnInterval) {
			n.outbox.log.Warn("too many buckets or calls are near a threshold of notify_at, so posts may be early or late")
		}
	}
	t.watches.init(t.overflowed)
	return t
}

// Attach ties it to the decider that it observes, before the first call.
func (t *Thresholds) Attach(decider *decision.Decider) {
	t.decider = decider
	decider.Note = t.note
	decider.Reset = t.reset
}

// note is decision.Options.Note. It also decides whether the replicas must hear of
// the call's estimate, since the settlement has to know that.
func (t *Thresholds) note(b []byte, d *decision.Decision, c decision.Check) []byte {
	if !isWatched(&c) {
		return b
	}
	s := sightingByRules(&c)
	n := note{shares: s.shares, settles: s.settles}
	wasCharged := c.Request.Op == backend.Take && c.Request.IsCharged(!c.InSpentGroup, c.Result.Denied)
	if s.settles && wasCharged && isShared(&c) && c.Request.Cost > 0 {
		t.takeOff(&n, d, &c, &s)
	}
	return appendSubject(n.append(b), d, &c)
}

// takeOff puts a call's estimate in its note, and in the flight log if that may matter.
func (t *Thresholds) takeOff(n *note, d *decision.Decision, c *decision.Check, s *sighting) {
	n.flight = flight{from: s.reading.At, until: s.estimateLapses(), estimate: s.worth(c.Request.Cost)}
	used := s.usage(s.reading.Used, 0)
	near := s.shares.passedBy(&s.gauge, used+s.amount/nearParts)
	if near == 0 && t.pace.hides(c.Request.Key, n.flight, s.amount/hiddenParts) {
		n.issuer = t.id
		return
	}
	// Once all the thresholds have been posted, estimates do not matter until the next period.
	all := s.shares.all()
	wasPastAll := s.shares.passedBy(&s.gauge, s.usage(s.reading.Used, n.flight.estimate)) == all
	if wasPastAll && t.watches.hasPostedAll(c.Request.Key, s, d.Started) {
		return
	}
	n.flight.id = rand.Uint64() | 1
	t.watches.addFlight(c.Request.Key, n.flight, s.reading.At)
}

// estimateLapses returns when a charge that was made at the sighting stops counting as in flight.
// That is no later than when its bucket has let go of it.
func (s *sighting) estimateLapses() int64 {
	byLease := s.reading.At + flightLease.Microseconds()
	switch s.shape.Algorithm {
	case backend.FixedWindow:
		return min(byLease, time.Unix(s.window, 0).UnixMicro())
	case backend.SlidingLog:
		return min(byLease, s.reading.At+s.shape.Period)
	case backend.SlidingWindow, backend.Estimated:
		return min(byLease, s.reading.At+2*s.shape.Period)
	}
	return byLease
}

// Observe implements decision.Observer.
func (t *Thresholds) Observe(d *decision.Decision) {
	if d.Err != nil {
		return
	}
	buckets := d.Buckets()
	for i := range buckets {
		c := &buckets[i]
		switch {
		case c.Correction != nil && len(c.Correction.Note) > 0:
			t.observeSettlement(d, c)
		case isWatched(c) && isShared(c):
			s := sightingByRules(c)
			if s.reaches(0) != 0 {
				t.watches.see(c, &s, t.now(), func() string { return string(appendSubject(nil, d, c)) })
			}
		}
	}
}

func (t *Thresholds) observeSettlement(d *decision.Decision, c *decision.Check) {
	n, ok := readNote(c.Correction.Note)
	if !ok || c.Correction.Repeated || c.Limit.Amount == 0 {
		return
	}
	landed := c.Result.At
	if !isShared(c) {
		// The correction is lost, so the bucket keeps the estimate, as usage.
		landed = d.Started.UnixMicro()
	}
	if n.flight.id != 0 {
		n.flight.until = min(n.flight.until, landed)
		t.watches.addFlight(c.Request.Key, n.flight, landed)
	}
	if n.issuer == t.id {
		t.pace.settled(c.Request.Key, n.flight)
	}
	if !isShared(c) {
		return
	}
	s := sightingOf(c)
	s.shares = n.shares
	s.settles = n.settles
	s.landed = n.flight.id
	if s.reaches(0) != 0 {
		t.watches.see(c, &s, t.now(), func() string { return string(n.subject) })
	}
}

// reset is decision.Options.Reset. The bucket's thresholds can then be passed anew.
func (t *Thresholds) reset(ctx context.Context, c decision.Check) error {
	if !isWatched(&c) {
		return nil
	}
	bucket := string(c.Request.Key)
	t.watches.forget(bucket)
	s := sightingByRules(&c)
	for i := range c.Limit.NotifyAt {
		if err := t.notifier.marks.ForgetThreshold(s.mark(bucket, i)); err != nil {
			return err
		}
	}
	if !s.settles {
		return nil
	}
	return t.flights.forget(ctx, bucket)
}

// Run records flights and judges sightings until ctx ends, and then deals with those that are left.
func (t *Thresholds) Run(ctx context.Context) {
	const sweepInterval = 10 * time.Second
	// These are apart so that a long round of judging keeps no flight from the other replicas.
	var loops sync.WaitGroup
	for _, loop := range []background.Loop{
		{Wake: t.watches.hasFlights, Gather: roundInterval, Work: t.recordFlights},
		{Period: roundInterval, Work: func(ctx context.Context) { t.judgeDue(ctx, t.now()) }},
		{Period: sweepInterval, Work: t.sweep},
	} {
		loops.Go(func() { loop.Run(ctx) })
	}
	loops.Wait()

	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	t.recordFlights(last)
	if t.watches.hasWork() && background.Sleep(last, judgeAfter) {
		t.judgeDue(last, t.now())
	}
}

func (t *Thresholds) sweep(context.Context) {
	now := t.now()
	t.watches.sweep(now)
	t.flights.sweep(now.UnixMicro())
}
