package decision

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A bannable is a bucket of the call whose limit has a ban.
type bannable struct {
	Check
	id bans.ID
	bans.Standing
}

// lookUpBan notes where a bucket stands, and refuses its line if it is banned.
func (e *Decider) lookUpBan(d *Decision, c Check) {
	b := bannable{Check: c, id: bans.IDOf(c.Request.Key)}
	if b.Standing = e.Bans.Standing(b.id[:]); b.Left > 0 {
		d.Refuse(c.line, descriptors.Banned)
	}
	d.bannable = append(d.bannable, b)
}

// isBannedOutright reports whether a ban denies the call whatever its buckets hold, and
// the store need not hear of it.
func (d *Decision) isBannedOutright() bool {
	return slices.ContainsFunc(d.bannable, func(b bannable) bool { return b.Left > 0 && !b.Request.Advisory && b.Request.Quota == 0 }) &&
		!slices.ContainsFunc(d.buckets, func(c Check) bool { return c.Refund })
}

// enforceBans overrules the store, which in an outage may allow anything.
func (d *Decision) enforceBans() {
	for _, b := range d.bannable {
		if b.Left == 0 {
			continue
		}
		if b.Result.Denied, b.Result.Wait = true, b.Wait; d.onlyBans {
			b.Result.Used, b.Result.Reset = b.Request.Shape.Capacity, b.Wait
		}
	}
}

// isStrike reports whether a denied call counts towards banning the bucket. A replica's
// share in an outage is too rough a measure to ban by.
func (d *Decision) isStrike(b bannable) bool {
	if b.Left > 0 || b.Request.Advisory {
		return false
	}
	for i, c := range d.buckets[b.line:] {
		if i > 0 && !c.Mirror {
			break
		}
		if c.Result.Denied && !c.Result.Fallback {
			return true
		}
	}
	return false
}

func (e *Decider) hasStrikes(d *Decision) bool {
	return d.Over && !e.Answers.Shadow && slices.ContainsFunc(d.bannable, d.isStrike)
}

// strikes returns a request of the bucket that counts the denials since the last ban.
func (b *bannable) strikes(op backend.Op) backend.Request {
	policy := b.Limit.OnExceeded.Ban
	return backend.Request{
		Key: strconv.AppendInt(append(append([]byte("{denials:"), b.id[:]...), '}'), b.Revision, 36), Op: op, Cost: 1, OnError: backend.FailError,
		Shape: &backend.Shape{Algorithm: backend.SlidingLog, Capacity: int64(policy.After), Price: 1, Period: policy.Within.Microseconds()},
	}
}

// countStrikes counts a denial against its buckets, and bans those that have had enough.
func (e *Decider) countStrikes(d *Decision, deadline time.Time) {
	counted := map[bans.ID]bool{}
	for i := range d.bannable {
		b := &d.bannable[i]
		if !d.isStrike(*b) || counted[b.id] {
			continue
		}
		counted[b.id] = true
		if strikes, ok := e.takeOne(b.strikes(backend.Take), deadline); ok && strikes.Used >= int64(b.Limit.OnExceeded.Ban.After) {
			if b.Standing = e.Bans.Impose(e.offence(d, b)); b.Left > 0 {
				b.Refusal = descriptors.Banned
			}
		}
	}
	d.enforceBans()
}

func (e *Decider) offence(d *Decision, b *bannable) bans.Offence {
	limit := b.Limit.Limit
	o := bans.Offence{
		Bucket: string(b.id[:]), Policy: limit.OnExceeded.Ban, Revision: b.Revision,
		Subject: bans.Subject{Domain: d.DomainName(), Rule: d.RuleName(b.Item), Limit: b.Limit.Label},
		Made:    func(ban *bans.Ban) { e.Banned(ban, limit) },
	}
	if b.Result.Denied && !b.neverFits() {
		o.Wait = b.Result.Wait
	}
	for _, entry := range d.Subject(&b.Check) {
		o.Entries = append(o.Entries, bans.Entry(entry))
	}
	return o
}

// pardon lifts the bans of the buckets that are being reset, and forgets their denials.
func (e *Decider) pardon(ctx context.Context, d *Decision, deadline time.Time) error {
	for i := range d.bannable {
		b := &d.bannable[i]
		if b.Request.Op != backend.Reset {
			continue
		}
		if _, err := e.Bans.Lift(ctx, string(b.id[:])); err != nil {
			return err
		}
		e.takeOne(b.strikes(backend.Reset), deadline)
		if b.Standing = (bans.Standing{}); b.Refusal == descriptors.Banned {
			b.Refusal = ""
		}
	}
	return nil
}
