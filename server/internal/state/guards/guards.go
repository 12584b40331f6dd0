// Package guards spares the acceleration guards of estimated limits a round trip for
// each call. It adds up what this replica is offered, hands that to the exact store a
// few times a second, and answers calls by what the store last said.
package guards

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	interval = 100 * time.Millisecond
	// A guard that has tripped is asked again before this much past its wait.
	leeway = 3 * interval
	// The store batches what is sent at one time.
	sentAtOnce = 128
)

// Options are what a Store works with.
type Options struct {
	Exact backend.Store
	Now   func() time.Time
	// Most bounds the guards that have something to send, and those that are tripped.
	Most                int
	Overflowed, Tripped func()
}

// Store is a backend.Store for Deferred requests.
type Store struct {
	Options
	mu      sync.Mutex
	unsent  map[string]*backend.Request
	tripped map[string]trip
	waiting chan struct{}
}

type trip struct {
	until   time.Time
	request *backend.Request
}

// New returns a store that sends its counts while Run does.
func New(options Options) *Store {
	return &Store{Options: options, unsent: map[string]*backend.Request{}, tripped: map[string]trip{}, waiting: make(chan struct{}, 1)}
}

// Take implements backend.Store. It never waits.
func (s *Store) Take(_ time.Time, requests []backend.Request, results []backend.Result) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range requests {
		r := &requests[i]
		results[i] = backend.Result{}
		if t, ok := s.tripped[string(r.Key)]; ok {
			if wait := t.until.Sub(s.Now()); wait > -leeway {
				results[i] = backend.Result{Denied: true, Surging: true, Wait: max(wait, 0) + interval}
			}
		}
		if r.Op == backend.Take || r.Op == backend.Probe {
			s.count(r)
		}
	}
	return nil
}

// TryTake implements backend.ImmediateStore. It always decides.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return s.Take(time.Time{}, requests, results) == nil
}

func (s *Store) count(r *backend.Request) {
	switch sum := s.unsent[string(r.Key)]; {
	case sum != nil:
		sum.Cost = min(sum.Cost+r.Cost, backend.MaxTokens)
	case len(s.unsent) < s.Most:
		s.unsent[string(r.Key)] = &backend.Request{Key: slices.Clone(r.Key), Shape: r.Shape, Cost: r.Cost, Always: true, OnError: r.OnError}
		select {
		case s.waiting <- struct{}{}:
		default:
		}
	default:
		s.Overflowed()
	}
}

// Run sends the counts until ctx ends.
func (s *Store) Run(ctx context.Context) {
	for more := false; ; more = s.Send() {
		if !more {
			select {
			case <-ctx.Done():
				return
			case <-s.waiting:
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
	}
}

// Send makes one exchange, and reports whether any guard is tripped.
func (s *Store) Send() bool {
	s.mu.Lock()
	sums := s.unsent
	s.unsent = map[string]*backend.Request{}
	// Some that still hold are asked too, in the map's random order, in case of a reset.
	spare := sentAtOnce
	for key, t := range s.tripped {
		if sums[key] != nil {
			continue
		}
		if spare--; spare >= 0 || !s.Now().Before(t.until) {
			sums[key] = &backend.Request{Key: t.request.Key, Shape: t.request.Shape, Op: backend.Peek, OnError: t.request.OnError}
		}
	}
	s.mu.Unlock()

	for chunk := range slices.Chunk(slices.Collect(maps.Values(sums)), sentAtOnce) {
		var sending sync.WaitGroup
		for _, sum := range chunk {
			sending.Go(func() { s.send(sum) })
		}
		sending.Wait()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.tripped) > 0
}

func (s *Store) send(sum *backend.Request) {
	results := make([]backend.Result, 1)
	err := s.Exact.Take(time.Time{}, []backend.Request{*sum}, results)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.tripped, string(sum.Key))
	switch result := results[0]; {
	case err != nil || !result.Denied:
	case len(s.tripped) >= s.Most:
		s.Overflowed()
	default:
		if s.tripped[string(sum.Key)] = (trip{s.Now().Add(result.Wait), sum}); result.Trips {
			s.Tripped()
		}
	}
}
