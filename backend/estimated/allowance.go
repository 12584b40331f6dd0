package estimated

// An allowance is what a replica may admit before it next hears from its peers. The replica
// asks for one with the claim in its report, and when the reply shows the peers' claims, it
// grants itself as much of its own as those leave room for.

const (
	// evenPart of the room is claimed evenly, so that a quiet replica has some for its
	// next calls.
	evenPart = 0.25
	// demandPart of the room is claimed by demand. The rest is left unclaimed, so that a
	// claim made on old news is still granted.
	demandPart = 0.35
	// By demand, a replica claims no more than it would use in this many intervals.
	mostIntervals = 8
	// This part of a limit is enough room, or refunds, to bring an exchange forward for.
	worthHurrying = 0.01
)

// A roomAhead is the room that will be free in the near future, and who wants it. Only peers
// whose reports are live are counted as wanting any.
type roomAhead struct {
	room     float64 // before any claim
	claims   float64 // of the peers, added up
	reserves float64 // the parts of the room that they will use in an outage, added up
	demand   float64 // what they are offered each second
	live     float64 // how many they are
}

// roomAhead counts room that is about to be freed, since an allowance lasts into
// that time. The estimate keeps it from being spent early.
func (s *Store) roomAhead(c counter, now int64) roomAhead {
	sh := c.sharing()
	then := now + s.interval
	ahead := roomAhead{room: c.limit - c.ownAt(then) + sh.credit + sh.forecast.credit}
	for _, peer := range sh.peers {
		if sh.predatesReset(peer) {
			continue
		}
		left, _ := peer.left(then + s.offset)
		ahead.room -= left
		if s.isLive(peer, now) {
			ahead.claims += peer.get(claim)
			ahead.reserves += peer.get(reserve)
			ahead.demand += peer.get(demand)
			ahead.live++
		}
	}
	ahead.room = min(max(ahead.room, 0), c.limit)
	return ahead
}

// makeClaim returns what this replica asks for in its report, and sets the reserve that
// goes with it.
func (s *Store) makeClaim(c counter, now int64) float64 {
	sh := c.sharing()
	room := s.roomAhead(c, now).room
	if now-c.heardAt() >= s.extrapolationLimit() {
		// It knows nothing of the peers' demand, so it takes itself for one among equals.
		sh.portion = 1 / s.replicas
		sh.blindShare = min(room+c.unreported, c.limit) / s.replicas
		// One that was cut off keeps the reserve that its peers last heard of.
		if !s.wasCutOff(c) {
			sh.reserve = sh.portion
		}
	} else {
		wanted := evenPart/s.replicas + (1-evenPart)*sh.portion
		sh.reserve = min(wanted, sh.unreserved)
	}
	evenly := evenPart * room / s.replicas
	byDemand := min(demandPart*room*sh.portion, mostIntervals*sh.demand*seconds(s.interval))
	return evenly + byDemand
}

// grantClaim grants the claim, as far as the peers' claims leave room. Each replica
// posts before it reads, so of any two, at least one sees the other's claim.
func (s *Store) grantClaim(c counter, now int64) {
	sh := c.sharing()
	ahead := s.roomAhead(c, now)
	silent := max(s.replicas-ahead.live-1, 0)

	// What was admitted during the round trip is added back, since it will be counted
	// against the new allowance.
	free := ahead.room + c.unreported - ahead.claims
	if now-sh.resumedAt < s.interval {
		// Those yet to report may be spending their share of the same burst.
		free -= silent * min(sh.blindShare, 2*sh.demand*seconds(s.interval))
	}
	if now == sh.resumedAt {
		// By the same rule, they have left this replica the rest of its own share.
		free = max(free, min(sh.blindShare-sh.inFlight, ahead.room/s.replicas))
	}
	// Room may have appeared since a claim of nothing, and any allowance is good for one call.
	wanted := max(sh.claim, 2*c.limit*tolerance)
	sh.allowance = min(wanted, free)
	sh.allottedFor = c.limit

	// Silent peers will each use an even part in an outage.
	sh.unreserved = max(1-ahead.reserves-silent/s.replicas, evenPart/s.replicas)
	sh.reserve = min(sh.reserve, sh.unreserved)

	sh.portion = 1 / s.replicas
	if total := ahead.demand + sh.demand; total > 0 {
		sh.portion = sh.demand / total
	}
}

// allows reports whether this replica may spend more before it next hears from
// its peers. The last call may overdraw, or a small allowance could never be used.
func (s *Store) allows(c counter, limit float64, now int64) bool {
	sh := c.sharing()
	if s.replicas == 1 && (sh == nil || len(sh.peers) == 0) {
		// With nobody else, the estimate is exact and is all the test that is needed.
		return true
	}
	spent := c.unreported + c.pending + limit*tolerance
	if !c.shared {
		// Every other replica may be starting on this bucket too.
		return spent < limit/s.replicas
	}
	reporting := s.isReporting(c, now)
	if reporting && limit >= sh.allottedFor {
		return spent < sh.allowance
	}

	room := limit - s.estimate(c, now) + c.unreported
	if reporting {
		// This call brings a lower amount than the allowance was made for, so it has the same
		// part of its own smaller room.
		scaled := sh.allowance * room / (room + sh.allottedFor - limit)
		return spent < min(sh.allowance, max(scaled, 2*limit*tolerance))
	}
	// With no news, each replica keeps to its part of the room as it is freed: an
	// even part, unless it is the board that has gone quiet.
	portion := 1 / s.replicas
	if s.wasCutOff(c) {
		portion = sh.reserve
	}
	return spent < portion*room
}

// wasCutOff reports whether a bucket was reporting when the board last answered.
func (s *Store) wasCutOff(c counter) bool { return c.heardAt() > 0 && s.isReporting(c, s.heardAt) }

// needsLargerAllowance reports whether a bucket with room to spare is about to run through
// its allowance.
func (s *Store) needsLargerAllowance(c counter, now int64) bool {
	halfSpent := s.replicas > 1 && c.unreported > c.sharing().allowance/2
	return halfSpent && s.estimate(c, now) < (1-worthHurrying)*c.limit
}
