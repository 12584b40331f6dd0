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
	youth          = 30 * time.Second
	defaultTimeout = 250 * time.Millisecond
)

// A lookup reads the reports of buckets that this replica has never heard of.
// Calls that come while one is under way share the next.
type lookup struct {
	number   lookupNumber
	counters []ref
	done     chan struct{}
}

// A lookupNumber tells the lookup under way from the next, so that a record can name its
// own without a pointer.
type lookupNumber uint8

const noLookup lookupNumber = 0

func (t lookupNumber) following() lookupNumber { return t%2 + 1 }

type lookups struct {
	underWay, next *lookup
	latest         lookupNumber
	// sentAt is when the one under way began. Like a deadline, it is on the real clock.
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

// ask returns a lookup to wait for if the call should not be decided blind, and
// when to give up on it.
func (s *Store) ask(requests []backend.Request, now int64) (l *lookup, until time.Time) {
	if s.Board == nil || s.lookups.failing {
		return nil, until
	}
	for i, c := range s.call {
		r := &requests[i]
		if c.informed || !offers(r) || now >= (headStart+youth).Microseconds() && c.own+units(r) < quietPart*limitOf(r)/s.replicas {
			continue
		}
		if c.lookup == noLookup {
			s.join(c)
		}
		// They finish in order, so the last will do for all.
		if awaited := s.lookups.of(c); awaited != nil && (l == nil || awaited == s.lookups.next) {
			l, until = awaited, s.lookups.sentAt.Add(cmp.Or(s.Timeout, defaultTimeout))
		}
	}
	return l, until
}

func (s *Store) join(c counter) {
	q := &s.lookups
	if q.next == nil {
		q.latest = q.latest.following()
		q.next = &lookup{number: q.latest, done: make(chan struct{})}
	}
	if len(q.next.counters) < maxKeysPerSync {
		c.lookup, q.next.counters = q.next.number, append(q.next.counters, c.ref)
	}
	if q.sentAt.IsZero() {
		q.sentAt = time.Now()
		go s.lookUp()
	}
}

// await leaves half of the caller's time for the call's other stores.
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

// lookUp makes lookups until none is waiting.
func (s *Store) lookUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for q := &s.lookups; q.next != nil; {
		l := q.next
		q.underWay, q.next, q.sentAt = l, nil, time.Now()
		if !q.failing {
			s.fetch(l.counters)
		}
		for c := range s.counters.each(l.counters) {
			c.lookup = noLookup
		}
		close(l.done)
	}
	s.lookups.underWay, s.lookups.sentAt = nil, time.Time{}
}

// fetch lets go of the lock while it waits. It posts no claim, so each bucket
// keeps to its even part of the room that it finds.
func (s *Store) fetch(refs []ref) {
	asked, posts, began := make([]ref, 0, len(refs)), make([]backend.Post, 0, len(refs)), s.now()
	for c := range s.counters.each(refs) {
		asked, posts = append(asked, c.ref), append(posts, backend.Post{Key: string(c.key())})
	}
	if len(posts) == 0 {
		return
	}
	s.mu.Unlock()
	boardTime, err := s.Board.Exchange(context.Background(), posts)
	s.mu.Lock()
	if s.lookups.failing = err != nil; err != nil {
		return
	}
	if s.heardAt == 0 {
		s.setClock(boardTime, began)
	}
	now := s.now()
	for i, r := range asked {
		c, held := s.counters.follow(r)
		if !held || c.informed {
			continue
		}
		// A part of the board that has failed is left to the exchanges to retry.
		c.shared, c.informed = true, true
		if len(posts[i].Notes) > 0 {
			s.learn(c, posts[i].Notes, now)
			s.adoptReset(c)
		}
	}
}
