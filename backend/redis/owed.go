package redis

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	maxOwedFrees = 65536
	freesAtOnce  = 256
	freeInterval = 100 * time.Millisecond
)

// owedFrees are for places that Redis may hold though their calls do not: a free
// that failed, or a place whose answer was lost. Each would otherwise shut out a
// caller until its lease ran out. Freeing twice is harmless.
type owedFrees struct {
	mu       sync.Mutex
	requests []backend.Request
	added    chan struct{}
}

// oweFrees is told of a call that failed, and whether it may have reached Redis.
func (s *Store) oweFrees(requests []backend.Request, err error, sent bool) {
	if errors.Is(err, errCrossSlot) || errors.Is(err, errForeign) {
		return // the outcome is known
	}
	for _, r := range requests {
		if r.Shape.Algorithm == backend.Concurrent && (r.Op == backend.Refund || r.Op == backend.Take && sent) {
			now, _ := s.begin(time.Time{})
			s.owed.add(backend.Request{Key: slices.Clone(r.Key), Shape: new(*r.Shape), Op: backend.Refund, Place: r.Place, Undoes: backend.Reading{At: now}})
		}
	}
}

// add drops a free if too many are waiting. Its place lapses.
func (o *owedFrees) add(r backend.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.requests) < maxOwedFrees {
		o.requests = append(o.requests, r)
	}
	select {
	case o.added <- struct{}{}:
	default:
	}
}

func (s *Store) keepFreeing() {
	for {
		select {
		case <-s.lifetime.Done():
			return
		case <-s.owed.added:
		}
		select {
		case <-s.lifetime.Done():
			return
		case <-time.After(freeInterval):
			s.sendOwedFrees()
		}
	}
}

func (s *Store) sendOwedFrees() {
	s.owed.mu.Lock()
	requests := s.owed.requests
	s.owed.requests = nil
	s.owed.mu.Unlock()

	for chunk := range slices.Chunk(requests, freesAtOnce) {
		now, _ := s.begin(time.Time{})
		jobs, deadline := make([]*job, len(chunk)), time.Now().Add(s.timeout)
		for i := range chunk {
			if j := s.newJob(chunk[i:i+1], now); s.submit(j) == nil {
				jobs[i] = j
			}
		}
		for i, r := range chunk {
			failed := jobs[i] == nil || jobs[i].await(time.Until(deadline), nil) != nil
			if failed && now < r.Undoes.At+r.Shape.Period {
				s.owed.add(r)
			}
		}
	}
}
