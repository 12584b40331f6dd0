package estimated

import (
	"context"
	"time"
)

const (
	handOverTimeout = 5 * time.Second
	handOverRetries = 2
)

// handOver leaves the peers with all that was admitted, unless the board is failing.
func (s *Store) handOver(ctx context.Context) {
	if s.Board == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	// The last loose refunds cannot wait, so they are placed by what this round hears.
	_ = s.exchange(ctx, nil)
	waiting := s.queueEverything()
	for stalls := 0; waiting > 0 && stalls <= handOverRetries && ctx.Err() == nil; {
		_ = s.exchange(ctx, nil) // what fails is queued again
		s.mu.Lock()
		if len(s.prompt) >= waiting {
			stalls++
		}
		waiting = len(s.prompt)
		s.mu.Unlock()
	}
}

// queueEverything returns how many counters are then waiting.
func (s *Store) queueEverything() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	for c := range s.counters.shuffled() {
		if s.placeLoose(c, now, now); c.unposted || c.queued != unqueued {
			s.enqueue(c, promptly)
		}
	}
	return len(s.prompt)
}
