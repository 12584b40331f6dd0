package estimated

import (
	"context"
	"time"
)

const (
	handOverTimeout = 5 * time.Second
	// The handover gives up after this many more exchanges that leave no fewer waiting.
	handOverRetries = 2
)

// handOver is the last thing that a replica does. It leaves the peers with all that was
// admitted, unless the board is failing.
func (s *Store) handOver(ctx context.Context) {
	if s.Board == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()

	// The last untimed refunds cannot wait, so they are logged by what this round hears.
	_ = s.exchange(ctx, nil)
	waiting := s.queueEverything()

	// Each exchange takes only so many counters, so it may need several.
	stalls := 0
	for waiting > 0 && stalls <= handOverRetries && ctx.Err() == nil {
		_ = s.exchange(ctx, nil) // what fails is queued again
		s.mu.Lock()
		if len(s.prompt) >= waiting {
			stalls++
		}
		waiting = len(s.prompt)
		s.mu.Unlock()
	}
}

// queueEverything queues each counter that has anything to report for the next exchange, and
// returns how many are then waiting.
func (s *Store) queueEverything() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	for c := range s.counters.shuffled() {
		s.logUntimed(c, now, now)
		if c.unposted || c.queued != unqueued {
			s.enqueue(c, promptly)
		}
	}
	return len(s.prompt)
}
