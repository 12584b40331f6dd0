package estimated

// sweep drops the idle among a sample of counters, queues any that found the queue
// full, and frees what they no longer need.
func (s *Store) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var idle []ref
	now, left := s.now(), min(s.counters.size/256+256, 4096)
	for c := range s.counters.shuffled() {
		s.slim(c, now)
		if c.idle(now) {
			idle = append(idle, c.ref)
		} else if c.unposted && len(s.quiet) < maxQuietQueue {
			s.enqueue(c, eventually)
		}
		if left--; left == 0 {
			break
		}
	}
	for c := range s.counters.each(idle) {
		s.drop(c)
	}
}

// slim frees whatever of its annex a counter no longer needs.
func (s *Store) slim(c counter, now int64) {
	a := c.annex()
	if a == nil {
		return
	}
	if log := a.longLog; log != nil && len(log) <= len(c.shortLog) {
		a.longLog = nil
		c.setLog(log)
	}
	if a.sharing != nil && s.dormant(c, now) {
		a.sharing = nil
	}
	if a.longLog == nil && a.sharing == nil && a.surge == nil {
		c.setAnnex(nil)
	}
}

// dormant reports whether nothing in a counter's sharing will be read again: it
// knows of no peer, reset or loose refund, and its next report starts the rest afresh.
func (s *Store) dormant(c counter, now int64) bool {
	sh := c.sharing()
	return len(sh.peers) == 0 && len(sh.loose) == 0 && sh.resetAt == 0 && !sh.awaitsReply &&
		now-c.standing().measuredAt > staleIntervals*s.interval && !s.awake(c, now) && !s.cutOff(c)
}
