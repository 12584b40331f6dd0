package redis

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
)

const (
	maxOwedFrees = 65536
	// freesAtOnce keeps a backlog of frees from filling a lane's queue.
	freesAtOnce = 256
	// freeInterval is the pause before each attempt.
	freeInterval = 100 * time.Millisecond
)

// owedFrees are for places that Redis may hold though their calls do not: a free
// that failed, or a place whose answer was lost. Each would otherwise shut out a
// caller until its lease ran out. Freeing twice is harmless.
//
// A free is tried until it lands or the lease is over. Those past maxOwedFrees, and those
// still owed when the store closes, are dropped, and their places lapse with their leases.
type owedFrees struct {
	mu       sync.Mutex
	requests []backend.Request
	added    background.Signal
}

func newOwedFrees() *owedFrees {
	return &owedFrees{added: background.NewSignal()}
}

func (o *owedFrees) add(free backend.Request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.requests) < maxOwedFrees {
		o.requests = append(o.requests, free)
	}
	o.added.Send()
}

func (o *owedFrees) drain() []backend.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	requests := o.requests
	o.requests = nil
	return requests
}

// oweFrees is told of a call that failed, and whether it was queued and so may have reached Redis.
func (s *Store) oweFrees(requests []backend.Request, err error, queued bool) {
	if errors.Is(err, errCrossSlot) || errors.Is(err, errForeign) {
		return // Redis has answered, so the outcome is known.
	}
	for _, r := range requests {
		if r.Shape.Algorithm != backend.Concurrent {
			continue
		}
		mayHaveTaken := r.Op == backend.Take && queued
		if r.Op != backend.Refund && !mayHaveTaken {
			continue
		}
		s.owed.add(backend.Request{
			Key:   slices.Clone(r.Key),
			Shape: new(*r.Shape),
			Op:    backend.Refund,
			Place: r.Place,
			// The script frees a place by its name alone. This time says when to stop trying.
			Undoes: backend.Reading{At: s.settings.now()},
		})
	}
}

func (s *Store) keepFreeing() {
	background.Loop{
		Wake:   s.owed.added,
		Gather: freeInterval,
		Work: func(context.Context) {
			for frees := range slices.Chunk(s.owed.drain(), freesAtOnce) {
				s.sendFrees(frees)
			}
		},
	}.Run(s.workers.lifetime)
}

// sendFrees owes again those that fail, which wakes the loop for another round.
func (s *Store) sendFrees(frees []backend.Request) {
	now := s.settings.now()
	deadline := time.Now().Add(s.settings.timeout)

	// Each is a job of its own, since their keys may be on different servers.
	jobs := make([]*job, len(frees))
	for i := range frees {
		j := s.lanes.newJob(frees[i:i+1], now)
		if err := s.submit(j); err == nil {
			jobs[i] = j
		}
	}
	for i, free := range frees {
		if jobs[i] != nil {
			if err := jobs[i].await(deadline, nil); err == nil {
				continue
			}
		}
		leaseEnd := free.Undoes.At + free.Shape.Period
		if now < leaseEnd {
			s.owed.add(free)
		}
	}
}
