package estimated

import (
	"cmp"
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// For this long after it starts, every bucket is new to a replica and old to
	// its peers, so it asks about each however large the limit.
	startupTime = 30 * time.Second

	defaultTimeout = 250 * time.Millisecond
)

// A lookup reads the reports of buckets that this replica has never heard of. Without it,
// a replica would spend its share of a limit that its peers have used up. Calls that come
// while one is under way share the next, so there are never more than two.
type lookup struct {
	number   lookupNumber
	counters []ref
	done     chan struct{} // is closed when it is over, whether or not it succeeded
}

// A lookupNumber tells the lookup under way from the next, so that a record can name its
// own without a pointer. Lookups take 1 and 2 in turn.
type lookupNumber uint8

const noLookup lookupNumber = 0

func (n lookupNumber) following() lookupNumber { return n%2 + 1 }

type lookups struct {
	underWay *lookup
	next     *lookup // gathers counters until the one under way is over
	latest   lookupNumber
	// sentAt is when the one under way began. Like a deadline, it is on the real clock. It is
	// zero when no goroutine is making lookups.
	sentAt time.Time
	// failing spares calls the wait until the board answers again.
	failing bool
}

// of returns the lookup that a counter waits for, or nil.
func (q *lookups) of(c counter) *lookup {
	switch {
	case c.lookup == noLookup:
		return nil
	case q.next != nil && q.next.number == c.lookup:
		return q.next
	}
	return q.underWay
}

// lookupFor returns a lookup to wait for if the call in s.call should not be decided without
// one, and when to give up on it.
func (s *Store) lookupFor(requests []backend.Request, now int64) (awaited *lookup, until time.Time) {
	if s.Board == nil || s.lookups.failing {
		return nil, until
	}
	for i, c := range s.call {
		if !s.needsLookup(c, &requests[i], now) {
			continue
		}
		if c.lookup == noLookup {
			s.joinLookup(c)
		}
		l := s.lookups.of(c)
		if l == nil {
			continue // the next lookup is full, so this bucket does without
		}
		// Lookups finish in order, so the last will do for all.
		if awaited == nil || l == s.lookups.next {
			awaited = l
			until = s.lookups.sentAt.Add(cmp.Or(s.Timeout, defaultTimeout))
		}
	}
	return awaited, until
}

func (s *Store) needsLookup(c counter, r *backend.Request, now int64) bool {
	if c.informed || !seeksAdmission(r) {
		return false
	}
	justStarted := now < (headStart + startupTime).Microseconds()
	// So little can do no harm, and this spares a flood of new keys the wait.
	staysQuiet := c.own+units(r) < quietPart*limitOf(r)/s.replicas
	return justStarted || !staysQuiet
}

// joinLookup adds a counter to the next lookup, if that has room, and sees that it will be made.
func (s *Store) joinLookup(c counter) {
	q := &s.lookups
	if q.next == nil {
		q.latest = q.latest.following()
		q.next = &lookup{number: q.latest, done: make(chan struct{})}
	}
	if len(q.next.counters) < maxKeysPerSync {
		c.lookup = q.next.number
		q.next.counters = append(q.next.counters, c.ref)
	}
	if q.sentAt.IsZero() {
		q.sentAt = time.Now()
		go s.runLookups()
	}
}

// await waits for the lookup until a time. It leaves half of what remains before the
// caller's deadline for the call's other stores.
func (l *lookup) await(until, deadline time.Time) {
	patience := time.Until(until)
	if !deadline.IsZero() {
		patience = min(patience, time.Until(deadline)/2)
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-l.done:
	case <-timer.C:
	}
}

// runLookups makes lookups until none is waiting.
func (s *Store) runLookups() {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := &s.lookups
	for q.next != nil {
		l := q.next
		q.underWay = l
		q.next = nil
		q.sentAt = time.Now()
		if !q.failing {
			s.fetch(l.counters)
		}
		for c := range s.counters.each(l.counters) {
			c.lookup = noLookup
		}
		close(l.done)
	}
	q.underWay = nil
	q.sentAt = time.Time{}
}

// fetch is called with the lock held, and lets go of it while it waits. It posts no claim,
// so each bucket keeps to its even part of the room that it finds.
func (s *Store) fetch(refs []ref) {
	began := s.now()
	asked := make([]ref, 0, len(refs))
	posts := make([]backend.Post, 0, len(refs))
	for c := range s.counters.each(refs) {
		asked = append(asked, c.ref)
		posts = append(posts, backend.Post{Key: string(c.key())})
	}
	if len(posts) == 0 {
		return
	}

	s.mu.Unlock()
	boardTime, err := s.Board.Exchange(context.Background(), posts)
	s.mu.Lock()

	s.lookups.failing = err != nil
	if err != nil {
		return
	}
	// The reports' times mean nothing until the board's clock is known.
	if s.heardAt == 0 {
		s.setClock(boardTime, began)
	}
	now := s.now()
	for i, r := range asked {
		// Meanwhile it may have been evicted, or have had newer reports from an exchange.
		c, held := s.counters.follow(r)
		if !held || c.informed {
			continue
		}
		// A part of the board that has failed is left to the exchanges to retry.
		c.shared = true
		c.informed = true
		if len(posts[i].Notes) > 0 {
			s.updatePeers(c, posts[i].Notes, now)
			s.adoptReset(c)
		}
	}
}
