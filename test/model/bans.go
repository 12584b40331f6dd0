package model

import (
	"math"
	"slices"
	"time"
)

// This file checks docs/bans.md.

const (
	// banLag is how soon a ban reaches the other replicas.
	banLag = 200 * time.Millisecond

	banIgnored, wronglyBanned = "a ban is not enforced", "a bucket is banned for nothing"
)

// A banPolicy is a limit's ban, unless it is zero.
type banPolicy struct {
	after                  int
	within, first, longest time.Duration
	factor                 float64
}

// A rapSheet is a bucket's last ban, and its denials since.
type rapSheet struct {
	denials      []time.Time
	bans         int // without a clean spell
	since, until time.Time
	maker        int // a process
	// lost is set if replicas may have lost track of it, which leaves all of it open.
	lost bool
}

func (l *line) mayBan() bool { return l.ban.after > 0 && !l.refund }

func (l *line) sheet() *rapSheet { return &l.buckets[0].sheet }

// isBanned reports whether a line's bucket was banned when the call came, and whether
// the call's replica must have known.
func (h *hearing) isBanned(l *line) (perhaps, surely bool) {
	s := l.sheet()
	inForce := l.mayBan() && h.sent.Before(s.until)
	knows := s.maker == h.processes[h.replica] || h.sent.Sub(s.since) >= banLag
	return inForce || l.mayBan() && s.lost, inForce && knows && !s.lost
}

// barsCall reports whether a ban on the line is enough to answer the call.
func (l *line) barsCall() bool { return l.enforced() && !l.quota }

// checkStandingBans holds a call to the bans that it found. If they alone answered it,
// it leaves only their lines.
func (h *hearing) checkStandingBans() *Fault {
	saysBanned := func(l *line) bool {
		return slices.ContainsFunc(h.Checks, func(c Check) bool {
			return c.Descriptor == l.descriptor && c.Limit == l.label && c.Banned && c.Exceeded
		})
	}
	for _, l := range h.lines {
		if _, surely := h.isBanned(l); surely && !saysBanned(l) {
			return faultf(banIgnored, "%v is banned for %v more", l, l.sheet().until.Sub(h.sent))
		} else if surely && l.barsCall() && !h.BansAlone {
			return faultf("a banned call reaches the store", "%v is banned", l)
		}
	}
	if !h.BansAlone {
		return nil
	}
	if h.lines = slices.DeleteFunc(h.lines, func(l *line) bool { return !saysBanned(l) }); h.held() || !slices.ContainsFunc(h.lines, (*line).barsCall) {
		return faultf("a ban answers a call wrongly", "it should be at once, by an enforced limit that is no quota")
	}
	return nil
}

// isDenialBy reports whether the call counts towards banning a line's bucket.
func (h *hearing) isDenialBy(l *line) bool {
	quotas := slices.DeleteFunc(slices.Clone(h.all), func(other *line) bool { return !other.quota })
	return !h.admitted && !h.BansAlone && !h.ShadowMode && !h.outage && l.enforced() && l.said.Exceeded && (!l.quota || !admits(quotas))
}

// An accusation is a line that may ban, in the call that it is from.
type accusation struct {
	*hearing
	*line
}

// checkNewBans counts the denials of calls that were sent together, and books the bans that they earn.
func checkNewBans(hearings []*hearing) *Fault {
	var sheets []*rapSheet
	accusations := map[*rapSheet][]accusation{}
	for _, h := range hearings {
		for _, l := range h.all {
			if banned, _ := h.isBanned(l); h.Err != nil || banned {
				continue
			} else if !l.mayBan() && l.said.Banned {
				return faultf(wronglyBanned, "%v has no ban", l)
			} else if l.mayBan() {
				sheets, accusations[l.sheet()] = append(sheets, l.sheet()), append(accusations[l.sheet()], accusation{h, l})
			}
		}
	}
	for _, s := range sheets {
		if fault := s.try(accusations[s]); fault != nil {
			return fault
		}
		delete(accusations, s)
	}
	return nil
}

// try takes a bucket's calls by the time of their answers. Of those in one instant, any may earn the ban.
func (s *rapSheet) try(calls []accusation) *Fault {
	counted := map[*hearing]bool{}
	for len(calls) > 0 {
		now, policy, together := calls[0].answered, calls[0].ban, 0
		for ; together < len(calls) && calls[together].answered.Equal(now); together++ {
			if a := calls[together]; a.isDenialBy(a.line) && !counted[a.hearing] {
				s.denials, counted[a.hearing] = append(s.denials, now), true
			}
		}
		s.denials = slices.DeleteFunc(s.denials, func(at time.Time) bool { return now.Sub(at) >= policy.within })
		earner := slices.IndexFunc(calls[:together], func(a accusation) bool { return a.said.Banned })
		switch due := len(s.denials) >= policy.after; {
		case due && earner < 0:
			return faultf("a ban is not made", "%v has had %d denials", calls[0].line, len(s.denials))
		case due:
			return s.ban(calls[earner])
		case earner >= 0:
			return faultf(wronglyBanned, "%v has had %d denials", calls[earner].line, len(s.denials))
		}
		calls = calls[together:]
	}
	return nil
}

func (s *rapSheet) ban(a accusation) *Fault {
	if a.answered.Sub(s.until) >= a.ban.longest {
		s.bans = 0
	}
	length := min(time.Duration(float64(a.ban.first)*math.Pow(a.ban.factor, float64(s.bans))), a.ban.longest)
	*s = rapSheet{bans: s.bans + 1, since: a.answered, until: a.answered.Add(length), maker: a.processes[a.replica]}
	if a.bansShow = a.answered.Add(banLag); a.said.Wait < length {
		return faultf("a ban is too short", "%v should be banned for %v, and says to wait %v", a.line, length, a.said.Wait)
	}
	return nil
}

// doubtBans is for replicas that stopped following the bans, since the rules had none,
// and cannot catch up.
func (g *ledger) doubtBans() {
	for _, b := range g.buckets {
		b.sheet.lost = b.sheet.lost || b.sheet.bans > 0
	}
}

func (r rules) hasBans() bool {
	return slices.ContainsFunc(r.lists, func(l list) bool {
		return slices.ContainsFunc(l.limits, func(l limit) bool { return l.ban.after > 0 })
	})
}
