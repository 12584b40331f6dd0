package decision

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
)

// A bannable is a bucket of the call whose limit has a ban.
type bannable struct {
	Check
	id bans.ID
	banlist.Standing
}

// lookUpBan notes where a bucket stands, and refuses its line if it is banned.
func (decider *Decider) lookUpBan(d *Decision, c Check) {
	b := bannable{Check: c, id: bans.IDOf(c.Request.Key)}
	if b.Standing = decider.Bans.Standing(b.id[:]); b.Left > 0 {
		if int64(c.Limit.Amount) > b.Amount {
			b.Wait = b.Left // the bucket may have room now
		}
		for _, own := range d.bucketsOf(c) {
			if !own.isGuard() {
				d.Refuse(own.line, descriptors.Banned)
			}
		}
	}
	d.bannable = append(d.bannable, b)
}

// bucketsOf returns a limit's bucket, and then its guard's and its mirrors.
func (d *Decision) bucketsOf(c Check) []Check {
	end := c.line + 1
	for end < len(d.buckets) && d.buckets[end].Mirror {
		end++
	}
	return d.buckets[c.line:end]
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
	return b.Left == 0 && !b.Request.Advisory &&
		slices.ContainsFunc(d.bucketsOf(b.Check), func(c Check) bool { return c.Result.Denied && !c.Result.Fallback }) &&
		(b.Request.Quota == 0 || !d.hasQuotaLeft())
}

// hasQuotaLeft reports whether one of the call's alternatives would have let it pass.
func (d *Decision) hasQuotaLeft() bool {
	return slices.ContainsFunc(d.Items, func(item descriptors.Item) bool {
		first, end := item.First, item.End
		return first < end && d.Requests[first].Quota != 0 && backend.Admits(d.Requests[first:end], d.results[first:end])
	})
}

func (decider *Decider) hasStrikes(d *Decision) bool {
	return d.Over && !decider.Answers.Shadow && slices.ContainsFunc(d.bannable, d.isStrike)
}

// changeStrikes adds to a bucket's denials since its last ban, or resets them. It returns
// their number, or 0 if the store fails.
func (decider *Decider) changeStrikes(b *bannable, op backend.Op, deadline time.Time) int64 {
	policy := b.Limit.OnExceeded.Ban
	shape := &backend.Shape{Algorithm: backend.SlidingLog, Capacity: int64(policy.After), Price: 1, Period: policy.Within.Microseconds()}
	since := func(revision int64) backend.Request {
		key := strconv.AppendInt(append(append([]byte("{denials:"), b.id[:]...), '}'), revision, 36)
		return backend.Request{Key: key, Shape: shape, Op: op, Cost: 1, OnError: backend.FailError}
	}
	requests := []backend.Request{since(b.Revision)}
	if b.Revision != 0 {
		// The count goes on there once the last ban is forgotten.
		later := since(0)
		later.Always, later.Advisory = true, true
		requests = append(requests, later)
	}
	results := make([]backend.Result, len(requests))
	if decider.Store.Take(deadline, requests, results) != nil {
		return 0
	}
	return results[0].Used
}

// countStrikes counts a denial against its buckets, and bans those that have had enough.
func (decider *Decider) countStrikes(d *Decision, deadline time.Time) {
	counted := map[bans.ID]bool{}
	for i := range d.bannable {
		b := &d.bannable[i]
		if !d.isStrike(*b) || counted[b.id] {
			continue
		}
		counted[b.id] = true
		if decider.changeStrikes(b, backend.Take, deadline) >= int64(b.Limit.OnExceeded.Ban.After) {
			if b.Standing = decider.Bans.Impose(decider.offence(d, b)); b.Left > 0 {
				b.Refusal = descriptors.Banned
			}
		}
	}
	d.enforceBans()
}

func (decider *Decider) offence(d *Decision, b *bannable) banlist.Offence {
	limit := b.Limit.Limit
	o := banlist.Offence{
		Bucket: string(b.id[:]), Policy: limit.OnExceeded.Ban, Revision: b.Revision,
		Subject: bans.Subject{Domain: d.DomainName(), Rule: d.RuleName(b.Item), Limit: b.Limit.Label},
		Made:    func(ban *bans.Ban) { decider.Banned(ban, limit) },
	}
	if b.Result.Denied && !b.neverFits() {
		o.Wait, o.Amount = b.Result.Wait, int64(limit.Amount)
	}
	for _, entry := range d.Subject(&b.Check) {
		o.Entries = append(o.Entries, bans.Entry(entry))
	}
	return o
}

// pardon lifts the bans of the buckets that are being reset, and forgets their denials.
func (decider *Decider) pardon(ctx context.Context, d *Decision, deadline time.Time) error {
	for i := range d.bannable {
		b := &d.bannable[i]
		if b.Request.Op != backend.Reset {
			continue
		}
		if _, err := decider.Bans.Lift(ctx, string(b.id[:])); err != nil {
			return err
		}
		decider.changeStrikes(b, backend.Reset, deadline)
		b.Standing = banlist.Standing{}
		for _, own := range d.bucketsOf(b.Check) {
			if own.Refusal == descriptors.Banned {
				own.Refusal = ""
			}
		}
	}
	return nil
}
