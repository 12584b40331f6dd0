package estimated

import "slices"

// extrapolationLimit is how old a report is when it stops being extrapolated.
func (s *Store) extrapolationLimit() int64 { return 3 * s.interval }

// forecastLifetime is how long one forecast serves.
func (s *Store) forecastLifetime() int64 { return max(s.interval/4, 1) }

// sharing is what a counter needs while it has peers or is exchanging reports.
type sharing struct {
	peers    []report
	relayed  []report // those of them that go in this replica's note
	forecast forecast
	resetAt  int64 // on the board's clock

	// admitted and offered are since the standing's measuredAt.
	admitted, offered              float64
	velocity, acceleration, demand float64

	awaitsReply bool
	inFlight    float64 // of the counter's unreported, what the latest report holds
	claim       float64
	allowance   float64
	allottedFor float64 // the limit that the allowance is a part of
	portion     float64 // of the demand
	// reserve is its part of the room in an outage, and unreserved what the peers leave.
	reserve, unreserved float64
	// After a spell without news: when it ended, and what each replica could spend in it.
	wokeAt     int64
	blindShare float64

	loose  []looseRefund // oldest first
	credit float64       // how much of them counts for now
}

// After this many intervals without a report, a bucket's rates say nothing.
const staleIntervals = 4

// measure updates the rates, smoothed over about an interval. For a bucket that
// was asleep, all it knows is what it has not reported.
func (c counter) measure(now, interval int64) {
	sh, st := c.sharing(), c.standing()
	elapsed := now - st.measuredAt
	if elapsed > staleIntervals*interval {
		rate := c.unreported / seconds(interval)
		sh.velocity, sh.acceleration, sh.demand = rate, 0, rate
	} else if elapsed > 0 {
		span := seconds(elapsed + interval)
		change := (sh.admitted - sh.velocity*seconds(elapsed)) / span
		sh.acceleration += (change - sh.acceleration*seconds(elapsed)) / span
		sh.velocity += change
		sh.demand += (sh.offered - sh.demand*seconds(elapsed)) / span
	}
	sh.admitted, sh.offered, st.measuredAt = 0, 0, now
	c.setStanding(st)
}

func seconds(microseconds int64) float64 { return float64(microseconds) / 1e6 }

// A forecast is the peers' reports added up for a short while, so that a call
// costs the same however many there are.
type forecast struct {
	from, until       int64
	counted           float64 // reported, and still in the window at from
	expected, growth  float64 // admitted since the reports, at from and in each microsecond
	credit            float64
	nextFall, emptyAt int64
}

// estimate returns the whole cluster's count.
func (s *Store) estimate(c counter, now int64) float64 { return max(s.balance(c, now), 0) }

// balance is below zero when refunds are known before their charges.
func (s *Store) balance(c counter, now int64) float64 {
	sh := c.sharing()
	if sh == nil {
		return c.own
	}
	f := &sh.forecast
	if now >= f.until {
		*f = s.makeForecast(sh, now)
	}
	return c.own - sh.credit + f.counted + f.expected + f.growth*float64(now-f.from) - f.credit
}

func (s *Store) makeForecast(sh *sharing, now int64) forecast {
	f, t := forecast{from: now, until: now + s.forecastLifetime()}, now+s.offset
	for _, peer := range sh.peers {
		if peer.time(resetAt) < sh.resetAt {
			continue
		}
		left, nextFall := peer.left(t)
		if f.counted += left; nextFall != 0 {
			if f.nextFall == 0 || nextFall-s.offset < f.nextFall {
				f.nextFall = nextFall - s.offset
			}
			f.emptyAt = max(f.emptyAt, peer.emptyAt()-s.offset)
			// A refund must not be counted on once its charge has left.
			if then, _ := peer.left(nextFall); then > left {
				f.until = min(f.until, nextFall-s.offset)
			}
		}
		if peer.time(creditLapses) > t {
			f.credit += peer.get(credit)
		}
		if s.live(peer, now) {
			expected := peer.since(t)
			f.expected, f.growth = f.expected+expected, f.growth+(peer.since(t+s.forecastLifetime())-expected)/float64(s.forecastLifetime())
		}
	}
	return f
}

func (s *Store) live(peer report, now int64) bool {
	return now+s.offset-peer.time(reportedAt) < s.extrapolationLimit()
}

// hear takes in the notes that an exchange brought.
func (s *Store) hear(c counter, notes []string, now int64) {
	sh := c.share()
	s.learn(c, notes, now)
	c.unreported -= sh.inFlight
	if now-c.heardAt() >= s.extrapolationLimit() {
		sh.wokeAt = now
	}
	sh.awaitsReply = false
	c.setHeardAt(now)
	s.placeLoose(c, now-s.extrapolationLimit(), now)
	s.grantClaim(c, now)
	if s.adoptReset(c) {
		s.enqueue(c, promptly) // what it has admitted since must count again
	}
}

// learn replaces what is known of the peers.
func (s *Store) learn(c counter, notes []string, now int64) {
	sh := c.share()
	earlier, counts := sh.peers, func(r report) bool { return r.get(reporter) != float64(s.id) && r.time(lapsesAt) > now+s.offset }
	sh.peers = make([]report, 0, len(notes))
	var relays []relay
	for _, note := range notes {
		r, relayed := splitNote(note)
		if !r.valid() || !counts(r) {
			continue
		}
		sh.peers = append(sh.peers, r)
		for _, other := range relayed {
			relays = append(relays, relay{other, r.get(reporter)})
		}
	}
	direct := len(sh.peers)
	// If the board has lost them, the last reports still stand.
	for i, r := range earlier {
		if counts(r) {
			sh.keep(r, i)
		}
	}
	for _, r := range relays {
		if counts(r.report) {
			sh.keep(r.report, 0)
		}
	}
	s.chooseRelays(c, sh.peers[direct:], relays)
	c.informed, sh.forecast = true, s.makeForecast(sh, now)
}

// keep adds a report unless there is a later one by the same peer, who is
// probably at the given index.
func (sh *sharing) keep(r report, i int) {
	if i >= len(sh.peers) || !r.sameReporter(sh.peers[i]) {
		i = slices.IndexFunc(sh.peers, r.sameReporter)
	}
	if i < 0 {
		sh.peers = append(sh.peers, r)
	} else if r.time(reportedAt) > sh.peers[i].time(reportedAt) {
		sh.peers[i] = r
	}
}

// adoptReset reports whether a peer knew of a later reset.
func (s *Store) adoptReset(c counter) (found bool) {
	for _, peer := range c.sharing().peers {
		if at := peer.time(resetAt); at > c.sharing().resetAt {
			s.forget(c, at-s.offset)
			found = true
		}
	}
	return found
}
