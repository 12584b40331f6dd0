package model

import (
	"maps"
	"math"
	"slices"
	"time"
)

// This file checks "Bans" in docs/answers.md.

// banLag is how soon a ban reaches the other replicas.
const banLag = 200 * time.Millisecond

// A banPolicy is a limit's ban, unless it is zero.
type banPolicy struct {
	after   int           // this many denials earn a ban
	within  time.Duration // if they come within this time
	first   time.Duration // the length of the first ban
	factor  float64       // how many times longer each further ban is
	longest time.Duration // the longest ban, and the time without one after which they start again
}

// A banState is a bucket's last ban, and its denials since.
type banState struct {
	denials []denial
	count   int // of the bans in a row
	since   time.Time
	until   time.Time
	maker   int // the process that made the ban, and so knows of it at once
	// lost is set if replicas may have lost track of the ban. The bucket may then be banned or not.
	lost bool
}

// A denial is one that counts towards a ban or, unless it is sure, may.
type denial struct {
	at   time.Time
	sure bool
}

func (l *line) mayBan() bool { return l.ban.after > 0 && !l.refund }

func (l *line) banState() *banState { return &l.buckets[0].bans }

// isBanned reports whether a line's bucket may have been banned when the call came, and
// whether it surely was and the call's replica must have known.
func (c *checker) isBanned(l *line) (maybe, surely bool) {
	if !l.mayBan() {
		return false, false
	}
	s := l.banState()
	if s.lost {
		return true, false
	}
	inForce := c.sent.Before(s.until)
	knows := s.maker == c.process() || c.sent.Sub(s.since) >= banLag
	return inForce, inForce && knows
}

// barsCall reports whether a ban on the line is enough to answer the call.
func (l *line) barsCall() bool { return l.enforced() && !l.quota }

// checkBansInForce holds a call to the bans that it found. If they alone answered it,
// it leaves only their lines.
func (c *checker) checkBansInForce() *Fault {
	// The lines are not paired with the checks yet, since bans decide which lines have one.
	saysBanned := func(l *line) bool {
		return slices.ContainsFunc(c.Checks, func(said Check) bool {
			return said.Descriptor == l.descriptor && said.Limit == l.label && said.Banned && said.Exceeded
		})
	}
	for _, l := range c.lines {
		_, surely := c.isBanned(l)
		if !surely {
			continue
		}
		if !saysBanned(l) {
			return faultf("a ban is not enforced", "%v is banned for %v more", l, l.banState().until.Sub(c.sent))
		}
		if l.barsCall() && !c.BansAlone {
			return faultf("a banned call reaches the store", "%v is banned", l)
		}
	}
	if !c.BansAlone {
		return nil
	}
	c.lines = filter(c.lines, saysBanned)
	if c.held() || !slices.ContainsFunc(c.lines, (*line).barsCall) {
		return faultf("a ban answers a call wrongly", "it should be at once, by an enforced limit that is no quota")
	}
	return nil
}

// isDenialBy reports whether the call may count towards banning a line's bucket, and whether it surely does.
func (c *checker) isDenialBy(l *line) (maybe, surely bool) {
	if c.admitted || c.BansAlone || c.ShadowMode || c.outage || c.cutShort() {
		return false, false
	}
	if !l.enforced() || !l.said.Exceeded {
		return false, false
	}
	// A quota has denied the call only if its alternatives were spent as well.
	quotas := filter(c.all, func(other *line) bool { return other.quota })
	if l.quota && admits(quotas) {
		return false, false
	}
	if c.earnsBan(l) {
		// A client that has left may have been about to be held.
		return true, !c.abandoned()
	}
	// A line gives one reason, so a call that could never fit hides whether the guard has tripped too.
	return l.guard != nil, false
}

// earnsBan reports whether a line was exceeded for what its caller had used: by a spent
// bucket, held places or a tripped guard. Any other denial can befall one who has used nothing.
func (c *checker) earnsBan(l *line) bool {
	switch {
	case l.said.refused():
		return false
	case l.countsPlaces():
		return true
	}
	return slices.ContainsFunc(l.buckets, func(b *bucket) bool { return c.askedOf(b, l) <= l.burst+noise })
}

// askedOf returns what the call's lines ask together of one of l's buckets.
func (c *checker) askedOf(b *bucket, l *line) float64 {
	var together float64
	for _, other := range c.all {
		if other.charges() && slices.Contains(other.buckets, b) {
			together += other.asks()
		}
	}
	return max(together, l.asks())
}

// A bannable is a line that may ban, in the call that it is from.
type bannable struct {
	call *checker
	line *line
}

// checkNewBans counts the denials of calls that were sent together, and notes the bans that
// they earn. The calls are in the order of their answers.
func checkNewBans(calls []*checker) *Fault {
	var states []*banState // in a fixed order, so that a seed always gives the same fault
	linesOf := map[*banState][]bannable{}
	for _, c := range calls {
		for _, l := range c.all {
			maybeBanned, _ := c.isBanned(l)
			if c.Err != nil || maybeBanned {
				continue
			}
			if !l.mayBan() {
				if l.said.Banned {
					return faultf(wronglyBanned, "%v has no ban", l)
				}
				continue
			}
			s := l.banState()
			if len(linesOf[s]) == 0 {
				states = append(states, s)
			}
			linesOf[s] = append(linesOf[s], bannable{call: c, line: l})
		}
	}
	for _, s := range states {
		if fault := s.countDenials(linesOf[s]); fault != nil {
			return fault
		}
	}
	return nil
}

// countDenials takes a bucket's lines instant by instant, up to the first ban. Of those that
// were answered in one instant, any may be the one that earns it.
func (s *banState) countDenials(lines []bannable) *Fault {
	for len(lines) > 0 {
		together := answeredFirst(lines)
		lines = lines[len(together):]
		first := together[0]
		now := first.call.answered
		policy := first.line.ban
		s.denials = append(s.denials, denialsOf(together)...)
		s.denials = slices.DeleteFunc(s.denials, func(d denial) bool { return now.Sub(d.at) >= policy.within })

		sure := len(filter(s.denials, func(d denial) bool { return d.sure }))
		earner := slices.IndexFunc(together, func(b bannable) bool { return b.line.said.Banned })
		switch {
		case earner < 0 && sure >= policy.after:
			return faultf("a ban is not made", "%v has had %d denials", first.line, sure)
		case earner >= 0 && len(s.denials) < policy.after:
			return faultf(wronglyBanned, "%v has had %d denials", together[earner].line, len(s.denials))
		case earner >= 0:
			return s.ban(together[earner].call, together[earner].line)
		}
	}
	return nil
}

// denialsOf returns one denial for each call that counts, however many of its lines have the bucket.
func denialsOf(lines []bannable) []denial {
	byCall := map[*checker]denial{}
	for _, b := range lines {
		if maybe, surely := b.call.isDenialBy(b.line); maybe {
			byCall[b.call] = denial{at: b.call.answered, sure: surely || byCall[b.call].sure}
		}
	}
	return slices.Collect(maps.Values(byCall))
}

// answeredFirst returns the leading lines that were answered in the same instant.
func answeredFirst(lines []bannable) []bannable {
	for i, b := range lines {
		if !b.call.answered.Equal(lines[0].call.answered) {
			return lines[:i]
		}
	}
	return lines
}

// ban notes the ban that a line has earned, and checks that the caller was told to wait it out.
func (s *banState) ban(c *checker, l *line) *Fault {
	earlierBans := s.count
	if c.answered.Sub(s.until) >= l.ban.longest {
		earlierBans = 0
	}
	growth := math.Pow(l.ban.factor, float64(earlierBans))
	length := min(time.Duration(float64(l.ban.first)*growth), l.ban.longest)
	*s = banState{
		count: earlierBans + 1,
		since: c.answered,
		until: c.answered.Add(length),
		maker: c.process(),
	}
	c.bansShow = c.answered.Add(banLag)
	if l.said.Wait < length {
		return faultf("a ban is too short", "%v should be banned for %v, and says to wait %v", l, length, l.said.Wait)
	}
	return nil
}

// doubtBans allows for replicas losing track of the bans. They stop following them while the
// rules have none, and cannot catch up if Redis is then away or wiped.
func (g *ledger) doubtBans() {
	for _, b := range g.buckets {
		if b.bans.count > 0 {
			b.bans.lost = true
		}
	}
}

func (r rules) hasBans() bool {
	return slices.ContainsFunc(r.lists, func(l list) bool {
		return slices.ContainsFunc(l.limits, func(l limit) bool { return l.ban.after > 0 })
	})
}
