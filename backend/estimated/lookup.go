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
	counters []*counter
	done     chan struct{}
}

type lookups struct {
	next *lookup
	// sentAt is when the one under way began. Like a deadline, it is on the real clock.
	sentAt time.Time
	// failing spares calls the wait until the board answers again.
	failing bool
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
		if c.lookup == nil {
			s.join(c)
		}
		// They finish in order, so the last will do for all.
		if c.lookup != nil && (l == nil || c.lookup == s.lookups.next) {
			l, until = c.lookup, s.lookups.sentAt.Add(cmp.Or(s.Timeout, defaultTimeout))
		}
	}
	return l, until
}

func (s *Store) join(c *counter) {
	q := &s.lookups
	if q.next == nil {
		q.next = &lookup{done: make(chan struct{})}
	}
	if len(q.next.counters) < maxKeysPerSync {
		c.lookup, q.next.counters = q.next, append(q.next.counters, c)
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
		q.next, q.sentAt = nil, time.Now()
		if !q.failing {
			s.fetch(l.counters)
		}
		for _, c := range l.counters {
			c.lookup = nil
		}
		close(l.done)
	}
	s.lookups.sentAt = time.Time{}
}

// fetch lets go of the lock while it waits. It posts no claim, so each bucket
// keeps to its even part of the room that it finds.
func (s *Store) fetch(counters []*counter) {
	posts, began := make([]backend.Post, len(counters)), s.now()
	for i, c := range counters {
		posts[i].Key = c.key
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
	for i, c := range counters {
		// A part of the board that has failed is left to the exchanges to retry.
		if !c.informed && !c.dropped {
			s.learn(c, posts[i].Notes, now)
			s.adoptReset(c)
		}
	}
}
