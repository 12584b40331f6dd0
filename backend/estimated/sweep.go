package estimated

// sweep drops the idle among a sample of counters, queues any that found the queue
// full, and frees what they no longer need.
func (s *Store) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var idle []ref
	now, left := s.now(), min(s.counters.size/256+256, 4096)
	for c := range s.counters.shuffled() {
		s.trimAnnex(c, now)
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

// trimAnnex frees whatever of its annex a counter no longer needs.
func (s *Store) trimAnnex(c counter, now int64) {
	a := c.annex()
	if a == nil {
		return
	}
	if log := a.longLog; log != nil && len(log) <= len(c.shortLog) {
		a.longLog = nil
		c.setLog(log)
	}
	if a.sharing != nil && s.sharingIsSpent(c, now) {
		a.sharing = nil
	}
	if a.longLog == nil && a.sharing == nil && a.surge == nil {
		c.setAnnex(nil)
	}
}

// sharingIsSpent reports whether nothing in a counter's sharing will be read again: it
// knows of no peer, reset or loose refund, and its next report starts the rest afresh.
func (s *Store) sharingIsSpent(c counter, now int64) bool {
	sh := c.sharing()
	return len(sh.peers) == 0 && len(sh.loose) == 0 && sh.resetAt == 0 && !sh.awaitsReply &&
		now-c.standing().measuredAt > staleIntervals*s.interval && !s.isReporting(c, now) && !s.wasCutOff(c)
}
