// Package guards spares the acceleration guards of estimated limits a round trip for
// each call. It adds up what this replica is offered, hands that to the exact store ten
// times a second, and answers calls by what the store last said.
//
// So a guard acts late: calls pass until the counts that trip it have been sent. A replica
// asks only about guards that it has had calls for, so it learns of a trip one interval
// after its own first call. Counts that cannot be sent, or are held at a stop, are dropped.
package guards

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	interval = 100 * time.Millisecond
	// leeway is how long a tripped guard goes on denying after its wait is over. The store
	// is asked again within that time, so no calls slip through if the guard still holds.
	leeway = 3 * interval
	// sentAtOnce is how many requests are in flight together, for the exact store to batch.
	sentAtOnce = 128
	// earlyChecks is how many tripped guards are asked about in a round before their wait is over.
	earlyChecks = sentAtOnce
)

// Options are what a Store works with.
type Options struct {
	// Exact is the store that keeps the guards.
	Exact backend.Store
	Now   func() time.Time
	// Most bounds the guards that have something to send and, separately, those that are tripped.
	// Past it, each domain and rule has the share that bounded.Shares gives it.
	Most int
	// Overflowed counts a call that is not counted, or a trip that is not acted on, at that bound.
	Overflowed func()
	// Tripped counts the times that this replica's counts trip a guard.
	Tripped func()
}

// Store is a backend.Store for Deferred requests. It is safe for concurrent use.
// At its bounds it lets calls through.
type Store struct {
	Options

	mu sync.Mutex
	// unsent has, by key, one request whose cost is the sum of the calls since the last round.
	// It is negative if a call was taken back just after its count had been sent.
	unsent  map[string]*backend.Request
	tripped map[string]trip
	// These count the keys of those two maps.
	unsentShares, trippedShares *bounded.Shares

	// roundNeeded starts a round. Without it the store does nothing in the background.
	roundNeeded background.Signal
}

// A trip is the exact store's word that a guard denies.
type trip struct {
	until time.Time
	// request is the one that was denied, and says how to ask again.
	request *backend.Request
}

// New returns a store that sends its counts while Run does.
func New(options Options) *Store {
	return &Store{
		Options:       options,
		unsent:        map[string]*backend.Request{},
		tripped:       map[string]trip{},
		unsentShares:  bounded.NewShares(options.Most),
		trippedShares: bounded.NewShares(options.Most),
		roundNeeded:   background.NewSignal(),
	}
}

// Take implements backend.Store. It never waits.
func (s *Store) Take(_ time.Time, requests []backend.Request, results []backend.Result) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range requests {
		results[i] = backend.Result{}
		if requests[i].Op != backend.Refund {
			results[i] = s.answer(requests[i].Key)
		}
	}
	admitted := backend.Admits(requests, results)
	spent := backend.SpentGroups(requests, results)
	for i := range requests {
		request := &requests[i]
		switch {
		case request.Op == backend.Take && request.IsCharged(admitted && !spent[request.Quota], results[i].Denied):
			s.count(request, request.Cost)
		case request.Op == backend.Refund:
			s.count(request, -request.Cost)
		case request.Op == backend.Take || request.Op == backend.Probe:
			// Nothing is counted, but the next round still asks whether the guard has tripped.
			s.count(request, 0)
		}
	}
	return nil
}

// TryTake implements backend.ImmediateStore. It always decides.
func (s *Store) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	return s.Take(time.Time{}, requests, results) == nil
}

// answer returns what the exact store last said of a guard. The caller holds mu.
func (s *Store) answer(key []byte) backend.Result {
	last, isTripped := s.tripped[string(key)]
	if !isTripped {
		return backend.Result{}
	}
	wait := last.until.Sub(s.Now())
	if wait <= -leeway {
		return backend.Result{}
	}
	// The caller waits an interval more, which is how long this replica takes to hear of the end.
	return backend.Result{Denied: true, Surging: true, Wait: max(wait, 0) + interval}
}

// count adds tokens to what the next round sends. The caller holds mu.
func (s *Store) count(request *backend.Request, tokens int64) {
	if sum := s.unsent[string(request.Key)]; sum != nil {
		sum.Cost = min(sum.Cost+tokens, backend.MaxTokens)
		return
	}
	key := string(request.Key)
	tenant := tenantOf(key, request)
	if !s.unsentShares.HasRoom(tenant) {
		s.Overflowed()
		return
	}
	s.unsentShares.Add(tenant)
	s.unsent[key] = &backend.Request{
		Key:        slices.Clone(request.Key), // the sum outlives the call
		Shape:      new(*request.Shape),
		Cost:       tokens,
		Always:     true,
		OnError:    request.OnError,
		Registered: request.Registered,
	}
	s.roundNeeded.Send()
}

// tenantOf gives registered consumers a share apart from that of the ids which callers make up.
func tenantOf(key string, request *backend.Request) bounded.Tenant {
	tenant := bounded.TenantOfBucket(key)
	if request.Registered {
		tenant.Rule = "(registered)" // no key has a bracket that is not escaped
	}
	return tenant
}

// Run sends the counts until ctx ends.
func (s *Store) Run(ctx context.Context) {
	background.Loop{
		Wake:   s.roundNeeded,
		Gather: interval,
		Work: func(context.Context) {
			// Tripped guards are asked about until they let go, even if no calls come.
			anyTripped := s.Send()
			if anyTripped {
				s.roundNeeded.Send()
			}
		},
	}.Run(ctx)
}

// Send makes one round of requests to the exact store, and reports whether any guard is tripped.
func (s *Store) Send() bool {
	for chunk := range slices.Chunk(s.takeRequests(), sentAtOnce) {
		// Each goes as a call of its own, so that one guard's denial has no bearing on another.
		var sending sync.WaitGroup
		for _, request := range chunk {
			sending.Go(func() { s.send(request) })
		}
		sending.Wait()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.tripped) > 0
}

// takeRequests returns the unsent counts, and a look at tripped guards that have none.
func (s *Store) takeRequests() []*backend.Request {
	s.mu.Lock()
	requests := s.unsent
	s.unsent = map[string]*backend.Request{}
	s.unsentShares = bounded.NewShares(s.Most)
	// Every guard whose wait is over is asked about. So are some that still hold, in the
	// map's random order, in case an operator has reset them.
	seen := 0
	for key, last := range s.tripped {
		if requests[key] != nil {
			continue
		}
		seen++
		if seen > earlyChecks && s.Now().Before(last.until) {
			continue
		}
		requests[key] = &backend.Request{
			Key:        last.request.Key,
			Shape:      last.request.Shape,
			Op:         backend.Peek,
			OnError:    last.request.OnError,
			Registered: last.request.Registered,
		}
	}
	s.mu.Unlock()
	return slices.Collect(maps.Values(requests))
}

// takeBack sends a negative sum. If that is lost, the guard has counted a call or two too many.
func (s *Store) takeBack(sum backend.Request) {
	sum.Op = backend.Refund
	sum.Cost = -sum.Cost
	sum.Undoes.At = s.Now().UnixMicro()
	_ = s.Exact.Take(time.Time{}, []backend.Request{sum}, make([]backend.Result, 1))
}

// send makes one request, and notes whether its guard is tripped.
func (s *Store) send(request *backend.Request) {
	switch {
	case request.Cost < 0:
		s.takeBack(*request)
		request.Op = backend.Peek
		request.Cost = 0
	case request.Cost == 0:
		request.Op = backend.Peek
	}
	results := make([]backend.Result, 1)
	err := s.Exact.Take(time.Time{}, []backend.Request{*request}, results)
	result := results[0]

	s.mu.Lock()
	defer s.mu.Unlock()
	key := string(request.Key)
	last, wasTripped := s.tripped[key]
	if wasTripped {
		delete(s.tripped, key)
		s.trippedShares.Remove(tenantOf(key, last.request))
	}
	if err != nil || !result.Denied {
		return
	}
	// A guard that still holds keeps its place, even if its rule's share has shrunk since.
	tenant := tenantOf(key, request)
	if !wasTripped && !s.trippedShares.HasRoom(tenant) {
		s.Overflowed()
		return
	}
	s.trippedShares.Add(tenant)
	s.tripped[key] = trip{until: s.Now().Add(result.Wait), request: request}
	if result.Trips {
		s.Tripped()
	}
}
