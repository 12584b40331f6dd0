package estimated

// A sweep looks at one part in sweepShare of the counters, and leastSwept more. It holds the
// lock throughout, so it stops at mostSwept.
const (
	sweepShare = 256
	leastSwept = 256
	mostSwept  = 4096
)

// sweep drops the idle among a sample of counters, queues any that found the queue
// full, and frees what they no longer need.
func (s *Store) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	left := min(s.counters.size/sweepShare+leastSwept, mostSwept)

	// Dropping moves records, so it waits until the walk is over.
	var idle []ref
	for c := range s.counters.shuffled() {
		s.trimExtras(c, now)
		if c.idle(now) {
			idle = append(idle, c.ref)
		} else if c.unposted && len(s.quiet) < maxQuietQueue {
			s.enqueue(c, eventually)
		}
		left--
		if left == 0 {
			break
		}
	}
	for c := range s.counters.each(idle) {
		s.drop(c)
	}
}

// trimExtras frees whatever of its extras a counter no longer needs.
func (s *Store) trimExtras(c counter, now int64) {
	x := c.extras()
	if x == nil {
		return
	}
	if log := x.longLog; log != nil && len(log) <= len(c.shortLog) {
		// With no long log left, setLog copies it into the record.
		x.longLog = nil
		c.setLog(log)
	}
	if x.sharing != nil && s.sharingIsOver(c, now) {
		x.sharing = nil
	}
	if x.longLog == nil && x.sharing == nil && x.surge == nil {
		c.setExtras(nil)
	}
}

// sharingIsOver reports whether nothing in a counter's sharing will be read again: it
// knows of no peer, reset or untimed refund, and its next report starts the rest afresh.
func (s *Store) sharingIsOver(c counter, now int64) bool {
	sh := c.sharing()
	if len(sh.peers) > 0 || len(sh.untimed) > 0 || sh.resetAt != 0 || sh.awaitsReply {
		return false
	}
	ratesAreStale := now-c.lastExchange().measuredAt > staleIntervals*s.interval
	return ratesAreStale && !s.isReporting(c, now) && !s.wasCutOff(c)
}
