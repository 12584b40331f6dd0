package estimated

const (
	// A bucket is quiet until this replica has admitted this much of its share
	// without reporting. Quiet buckets wait their turn, a few at each exchange,
	// so that many lightly used keys cost little.
	quietPart = 0.005
	// A quiet bucket that finds this many waiting is left for a sweep to queue.
	maxQuietQueue = 16384

	// These are the most that one exchange takes from each queue.
	maxKeysPerSync = 8192
	lostPerSync    = 2048
	quietPerSync   = 32
)

// A queue says how soon a counter is to be reported. The higher the value, the sooner.
type queue uint8

const (
	unqueued   queue = 0
	eventually queue = 1 // it is quiet
	again      queue = 2 // the board has lost its report, or one that it passes on
	promptly   queue = 3 // at the next exchange
)

// queues hold the counters to report. One that moves to a sooner queue is also left where
// it was, and is passed over there because its record names another.
type queues struct {
	prompt []ref
	lost   []ref
	quiet  []ref
}

// scheduleReport queues a bucket that a call has used, by how much its peers need to know.
func (s *Store) scheduleReport(c counter, limit float64, denied bool, now int64) {
	if s.Board == nil {
		return
	}
	c.unposted = true
	reporting := s.isReporting(c, now)
	quietLimit := quietPart * limit / s.replicas
	switch {
	case !reporting && c.unreported >= quietLimit:
		// It is spending with no news, perhaps room that is gone.
		s.reportSoon(c)
	case reporting && s.needsLargerAllowance(c, now):
		s.reportSoon(c)
	case s.holdsUnusedRoom(c, limit, reporting):
		s.reportSoon(c)
	case reporting || denied || c.refunded >= quietLimit || c.hasUntimed():
		s.enqueue(c, promptly)
	case len(s.quiet) < maxQuietQueue:
		s.enqueue(c, eventually)
	}
}

// holdsUnusedRoom reports whether refunds have freed much room that peers do not know of.
func (s *Store) holdsUnusedRoom(c counter, limit float64, reporting bool) bool {
	if s.replicas <= 1 {
		return false
	}
	much := worthHurrying * limit
	// With no news, a refund may not have been taken off unreported. See noteRefund.
	return c.unreported < -much || (!reporting && c.refunded > much)
}

// reportSoon queues a counter for the next exchange, and brings that forward.
func (s *Store) reportSoon(c counter) {
	s.enqueue(c, promptly)
	s.bringForward()
}

func (s *Store) bringForward() {
	select {
	case s.hurry <- struct{}{}:
	default:
	}
}

// enqueue queues a counter, unless it is to be reported that soon already.
func (s *Store) enqueue(c counter, in queue) {
	if c.queued >= in {
		return
	}
	c.queued = in
	switch in {
	case promptly:
		s.prompt = append(s.prompt, c.ref)
	case again:
		s.lost = append(s.lost, c.ref)
	default:
		s.quiet = append(s.quiet, c.ref)
	}
}

// takeDue takes the counters for one exchange out of the queues.
func (s *Store) takeDue() (due []ref) {
	due = s.appendDue(due, &s.prompt, promptly, maxKeysPerSync)
	due = s.appendDue(due, &s.lost, again, lostPerSync)
	return s.appendDue(due, &s.quiet, eventually, quietPerSync)
}

func (s *Store) appendDue(due []ref, from *[]ref, in queue, most int) []ref {
	for len(*from) > 0 && most > 0 {
		c, held := s.counters.follow((*from)[0])
		*from = (*from)[1:]
		if held && c.queued == in {
			c.queued = unqueued
			due = append(due, c.ref)
			most--
		}
	}
	return due
}
