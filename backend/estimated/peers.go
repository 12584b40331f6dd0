package estimated

import "slices"

// sharing is what a counter needs while it has peers or is exchanging reports.
type sharing struct {
	peers    []countReport // the latest that is known from each
	relayed  []countReport // those of them that go in this replica's note
	forecast forecast
	resetAt  int64 // the latest reset that it knows of, on the board's clock

	admitted     float64 // since the latest report, less refunds
	offered      float64 // since the latest report, admitted or not
	velocity     float64 // admitted, per second
	acceleration float64 // the change in that, per second
	demand       float64 // offered, per second

	awaitsReply bool    // to the latest report
	inFlight    float64 // of the counter's unreported, what the latest report holds
	claim       float64 // the allowance that the latest report asks for
	allowance   float64 // the most that unreported may reach
	allottedFor float64 // the limit that the allowance is a part of
	portion     float64 // this replica's part of the whole demand
	reserve     float64 // its part of the room in an outage
	unreserved  float64 // the part that the peers' reserves leave

	// These are about the latest time that it went without news.
	resumedAt  int64   // when that ended
	blindShare float64 // what each replica could spend meanwhile

	untimed []untimedRefund // oldest first
	credit  float64         // how much of them counts for now
}

// predatesReset reports whether a peer did not know of the latest reset, so that its count is void.
func (sh *sharing) predatesReset(peer countReport) bool { return peer.time(resetAt) < sh.resetAt }

// After this many intervals without a report, a bucket's rates say nothing.
const staleIntervals = 4

// measure updates the rates, smoothed over about an interval.
func (c counter) measure(now, interval int64) {
	sh := c.sharing()
	last := c.lastExchange()
	elapsed := now - last.measuredAt
	if elapsed > staleIntervals*interval {
		// All it knows is what it has not reported, which it takes for one interval's worth.
		rate := c.unreported / seconds(interval)
		sh.velocity = rate
		sh.acceleration = 0
		sh.demand = rate
	} else if elapsed > 0 {
		// Each rate moves towards what was just seen, by elapsed/(elapsed+interval) of the
		// way. So an exchange that was brought forward, and saw less, also counts for less.
		span := seconds(elapsed + interval)
		change := (sh.admitted - sh.velocity*seconds(elapsed)) / span
		sh.acceleration += (change - sh.acceleration*seconds(elapsed)) / span
		sh.velocity += change
		sh.demand += (sh.offered - sh.demand*seconds(elapsed)) / span
	}
	sh.admitted = 0
	sh.offered = 0
	last.measuredAt = now
	c.setLastExchange(last)
}

// takeInNotes takes in the notes that the board returned for a counter's report.
func (s *Store) takeInNotes(c counter, notes []string, now int64) {
	sh := c.ensureSharing()
	s.updatePeers(c, notes, now)
	// The board has the report, so only what was admitted since is still unreported.
	c.unreported -= sh.inFlight
	if now-c.heardAt() >= s.extrapolationLimit() {
		sh.resumedAt = now
	}
	sh.awaitsReply = false
	c.setHeardAt(now)

	// Peers have had time to report the charges that these refunds may be of.
	s.logUntimed(c, now-s.extrapolationLimit(), now)
	s.grantClaim(c, now)

	wasReset := s.adoptReset(c)
	if wasReset {
		// Peers ignore the report just posted, so what it has admitted since must be posted again.
		s.enqueue(c, promptly)
	}
}

func (s *Store) isOwn(r countReport) bool { return r.get(reporter) == float64(s.id) }

// isCurrentPeer reports whether a report is another replica's, and has not lapsed.
func (s *Store) isCurrentPeer(r countReport, now int64) bool {
	return !s.isOwn(r) && r.time(lapsesAt) > now+s.offset
}

// updatePeers replaces what is known of the peers by the latest report of each, whether
// that is in its own note, was known before, or is passed on in another's note.
func (s *Store) updatePeers(c counter, notes []string, now int64) {
	sh := c.ensureSharing()
	earlier := sh.peers
	sh.peers = make([]countReport, 0, len(notes))

	var relays []relay
	for _, note := range notes {
		r, relayed := splitNote(note)
		if !r.valid() || !s.isCurrentPeer(r, now) {
			continue
		}
		sh.peers = append(sh.peers, r)
		for _, other := range relayed {
			relays = append(relays, relay{report: other, by: r.get(reporter)})
		}
	}
	withNote := len(sh.peers)

	// If the board has lost them, the last reports still hold.
	for i, r := range earlier {
		if s.isCurrentPeer(r, now) {
			sh.keep(r, i)
		}
	}
	for _, r := range relays {
		if s.isCurrentPeer(r.report, now) {
			sh.keep(r.report, 0)
		}
	}
	s.chooseRelays(c, sh.peers[withNote:], relays)
	c.informed = true
	sh.forecast = s.makeForecast(sh, now)
}

// keep adds a report unless there is a later one by the same peer. i is a guess at that
// peer's index, which saves a search when the board returns notes in the same order.
func (sh *sharing) keep(r countReport, i int) {
	if i >= len(sh.peers) || !r.sameReporter(sh.peers[i]) {
		i = slices.IndexFunc(sh.peers, r.sameReporter)
	}
	if i < 0 {
		sh.peers = append(sh.peers, r)
	} else if r.time(reportedAt) > sh.peers[i].time(reportedAt) {
		sh.peers[i] = r
	}
}

// adoptReset applies any later reset that a peer knows of, and reports whether there was one.
func (s *Store) adoptReset(c counter) (found bool) {
	for _, peer := range c.sharing().peers {
		if at := peer.time(resetAt); at > c.sharing().resetAt {
			s.forget(c, at-s.offset)
			found = true
		}
	}
	return found
}
