package estimated

const (
	// One part of the room is claimed evenly, so that a quiet replica has some for
	// its next calls, and one by demand. The rest is left, so that a claim made on
	// old news is still granted.
	evenPart, demandPart = 0.25, 0.35
	// By demand, a replica claims no more than it would use in this many intervals.
	mostIntervals = 8
	// This part of a limit is enough room, or refunds, to bring an exchange forward for.
	plenty = 0.01
)

// A survey is the room that will be free in the near future, and who wants it.
type survey struct {
	room                     float64 // before any claim
	claims, reserves, demand float64 // of live peers
	live                     float64
}

// survey counts room that is about to be freed, since an allowance lasts into
// that time. The estimate keeps it from being spent early.
func (s *Store) survey(c counter, now int64) survey {
	sh, ahead := c.sharing(), now+s.interval
	v := survey{room: c.limit - c.ownAt(ahead) + sh.credit + sh.forecast.credit}
	for _, peer := range sh.peers {
		if peer.time(resetAt) < sh.resetAt {
			continue
		}
		left, _ := peer.left(ahead + s.offset)
		if v.room -= left; s.live(peer, now) {
			v.claims, v.demand, v.live = v.claims+peer.get(claim), v.demand+peer.get(demand), v.live+1
			v.reserves += peer.get(reserve)
		}
	}
	v.room = min(max(v.room, 0), c.limit)
	return v
}

// claim returns what this replica asks for in its report.
func (s *Store) claim(c counter, now int64) float64 {
	sh, room := c.sharing(), s.survey(c, now).room
	if now-c.heardAt() >= s.extrapolationLimit() {
		sh.portion, sh.blindShare = 1/s.replicas, min(room+c.unreported, c.limit)/s.replicas
		if !s.wasCutOff(c) {
			sh.reserve = sh.portion
		}
	} else {
		sh.reserve = min(evenPart/s.replicas+(1-evenPart)*sh.portion, sh.unreserved)
	}
	return evenPart*room/s.replicas + min(demandPart*room*sh.portion, mostIntervals*sh.demand*seconds(s.interval))
}

// grantClaim grants the claim, as far as the peers' claims leave room. Each replica
// posts before it reads, so of any two, at least one sees the other's claim.
func (s *Store) grantClaim(c counter, now int64) {
	sh, v := c.sharing(), s.survey(c, now)
	free, silent := v.room+c.unreported-v.claims, max(s.replicas-v.live-1, 0)
	if now-sh.wokeAt < s.interval {
		// Those yet to report may be spending their share of the same burst.
		free -= silent * min(sh.blindShare, 2*sh.demand*seconds(s.interval))
	}
	if now == sh.wokeAt {
		// They have left it the rest of its own.
		free = max(free, min(sh.blindShare-sh.inFlight, v.room/s.replicas))
	}
	// If room has appeared since the claim, there is at least one call.
	sh.allowance, sh.allottedFor = min(max(sh.claim, 2*c.limit*tolerance), free), c.limit

	// Silent peers will each use an even part in an outage.
	sh.unreserved = max(1-v.reserves-silent/s.replicas, evenPart/s.replicas)
	sh.reserve, sh.portion = min(sh.reserve, sh.unreserved), 1/s.replicas
	if total := v.demand + sh.demand; total > 0 {
		sh.portion = sh.demand / total
	}
}

// allows reports whether this replica may spend more before it next hears from
// its peers. The last call may overdraw, or a small allowance could never be used.
func (s *Store) allows(c counter, limit float64, now int64) bool {
	spent, sh := c.unreported+c.pending+limit*tolerance, c.sharing()
	switch {
	case s.replicas == 1 && (sh == nil || len(sh.peers) == 0):
		return true
	case !c.shared:
		return spent < limit/s.replicas
	case s.isReporting(c, now) && limit >= sh.allottedFor:
		return spent < sh.allowance
	}
	room := limit - s.estimate(c, now) + c.unreported
	if s.isReporting(c, now) {
		// A lower amount has the same part of its smaller room.
		return spent < min(sh.allowance, max(sh.allowance*room/(room+sh.allottedFor-limit), 2*limit*tolerance))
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

// outgrown reports whether a bucket with room to spare is about to run through its allowance.
func (s *Store) outgrown(c counter, now int64) bool {
	return s.replicas > 1 && c.unreported > c.sharing().allowance/2 && s.estimate(c, now) < (1-plenty)*c.limit
}
