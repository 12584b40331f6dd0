package estimated

// extrapolationLimit is how old a report is when it stops being live. After that its count
// still holds, but its replica is no longer taken to be admitting or claiming anything.
func (s *Store) extrapolationLimit() int64 { return 3 * s.interval }

// forecastLifetime is how long one forecast serves.
func (s *Store) forecastLifetime() int64 { return max(s.interval/4, 1) }

func (s *Store) isLive(peer countReport, now int64) bool {
	return now+s.offset-peer.time(reportedAt) < s.extrapolationLimit()
}

// A forecast is the peers' reports added up for a short while, so that a call
// costs the same however many there are. Its times are on this replica's clock.
type forecast struct {
	from     int64   // when it was made
	until    int64   // when it must be made again
	counted  float64 // reported, and still in the window at from
	expected float64 // probably admitted between the reports and from
	growth   float64 // of that, in each microsecond
	credit   float64 // the peers' untimed refunds
	nextFall int64   // the next step of any report; 0 if there is none
	emptyAt  int64   // the last step of any
}

// estimate returns the whole cluster's count.
func (s *Store) estimate(c counter, now int64) float64 { return max(s.balance(c, now), 0) }

// balance is the estimate, but below zero when refunds are known before their charges. It
// renews the counter's forecast if that is due.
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
	lifetime := s.forecastLifetime()
	boardNow := now + s.offset
	f := forecast{from: now, until: now + lifetime}
	for _, peer := range sh.peers {
		if sh.predatesReset(peer) {
			continue
		}
		f.addCount(peer, boardNow, s.offset)
		if peer.time(creditLapses) > boardNow {
			f.credit += peer.get(credit)
		}
		if s.isLive(peer, now) {
			// Over the forecast's short life, the curve is taken for a straight line.
			atStart := peer.admittedSince(boardNow)
			atEnd := peer.admittedSince(boardNow + lifetime)
			f.expected += atStart
			f.growth += (atEnd - atStart) / float64(lifetime)
		}
	}
	return f
}

// addCount adds what is left of a peer's reported count, and when that changes.
func (f *forecast) addCount(peer countReport, boardNow, offset int64) {
	left, nextStep := peer.left(boardNow)
	f.counted += left
	if nextStep == 0 {
		return
	}
	changesAt := nextStep - offset
	if f.nextFall == 0 || changesAt < f.nextFall {
		f.nextFall = changesAt
	}
	f.emptyAt = max(f.emptyAt, peer.emptyAt()-offset)

	// A fall can wait for the next forecast, but a rise cannot: a refund must not be counted
	// on once its charge has left.
	if then, _ := peer.left(nextStep); then > left {
		f.until = min(f.until, changesAt)
	}
}
