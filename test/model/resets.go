package model

import (
	"slices"
	"time"
)

// This file follows "Resetting usage" in docs/support.md, and the two ways to end a ban in docs/answers.md.

// reset forgets the usage, the guard and the bans of each bucket that a call would draw on.
func (g *ledger) reset(x exchange) *Fault {
	if x.Err != nil {
		return faultf("a reset fails", "%v", x.Err)
	}
	for _, l := range g.linesToReset(x.Call) {
		g.doubtLevels(x, l)
		for _, b := range l.buckets {
			b.reset(l.terms, x.sent)
		}
		if l.growth > 0 {
			l.buckets[0].trend.forgottenAt = x.sent
		}
		if l.guard != nil {
			l.guard.forgottenAt = x.sent
		}
		if l.mayBan() {
			l.banState().lift()
		}
	}
	return nil
}

// linesToReset has those of every plan, if a consumer's plan goes by an entry that the call lacks.
func (g *ledger) linesToReset(call Call) []*line {
	if _, hasTier := call.find(tierKey, 0); hasTier || !g.rules.fromTier {
		return g.linesOf(call, true)
	}
	anyPlan := *g
	anyPlan.rules.isAnyPlan = true
	var lines []*line
	for _, plan := range planNames {
		tier := Descriptor{Entries: []Entry{{Key: tierKey, Value: plan}}}
		lines = append(lines, anyPlan.linesOf(Call{Descriptors: append(slices.Clone(call.Descriptors), tier)}, true)...)
	}
	return lines
}

func (b *bucket) reset(t terms, now time.Time) {
	b.empty(now)
	if t.isRemembered() {
		// It is then full, and not new, so initial holds nothing back.
		b.touch(t, now)
		b.refund(t, now, exactly(t.burst), nil)
	}
	if t.cycleDay > 0 {
		b.charge(t, now, perhaps(0), nil) // the month may keep the day that it was reset under
	}
	b.resetAt = now
	b.easedAt = now
	if b.estimate != nil {
		// What peers had yet to post may count or not, for as long as it is in the window.
		b.estimate.lostAt = now
	}
}

// liftBans ends every ban that is in force.
func (g *ledger) liftBans(now time.Time) {
	for _, b := range g.buckets {
		if now.Before(b.bans.until) {
			b.bans.lift()
		}
	}
}

// lift forgets a bucket's ban, its earlier ones and its denials.
func (s *banState) lift() { *s = banState{lost: s.lost} }

// settleAcrossReset makes a change that corrects a charge from before the bucket's last reset.
func (b *bucket) settleAcrossReset(t terms, ch change) {
	switch {
	case ch.refund:
		// The reset has given that charge back already, and what is there now is other calls' usage.
		b.charge(t, ch.at, perhaps(0), nil)
	case t.refills() || t.algorithm == fixedWindow:
		b.charge(t, ch.at, ch.units, newSettlement(t, ch.at))
	default:
		// The extra may lapse when the charge would have, or count from now.
		b.charge(t, ch.earlier.at, perhaps(ch.units.most), nil)
		b.charge(t, ch.at, perhaps(ch.units.most), nil)
	}
}
