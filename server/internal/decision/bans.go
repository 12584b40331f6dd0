package decision

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

// A bannable is a bucket of the call whose limit has a ban.
type bannable struct {
	Check
	id bans.ID
	// ban is what the list of bans says of the bucket.
	ban banlist.Status
}

func (b *bannable) isBanned() bool { return b.ban.Left > 0 }

// denials names the count that leads to the bucket's next ban.
func (b *bannable) denials() marks.Denials {
	return marks.Denials{Bucket: b.id, Revision: b.ban.Revision, Policy: b.Limit.OnExceeded.Ban}
}

// lookUpBan notes whether a bucket is banned, and if so refuses its limit's lines.
func (decider *Decider) lookUpBan(d *Decision, c Check) {
	b := bannable{Check: c, id: bans.IDOf(c.Request.Key)}
	b.ban = decider.Bans.Status(b.id[:])
	for _, further := range d.bucketsOf(c)[1:] {
		// An earlier release has its bans under the key that it knows the same limit by.
		if further.Limit != c.Limit || b.isBanned() {
			continue
		}
		id := bans.IDOf(further.Request.Key)
		if ban := decider.Bans.Status(id[:]); ban.Left > 0 {
			b.id = id
			b.ban = ban
		}
	}
	if b.isBanned() {
		if int64(c.Limit.Amount) > b.ban.Amount {
			// The limit has been raised since, so the bucket may have room when the ban ends.
			b.ban.Wait = b.ban.Left
		}
		for _, own := range d.bucketsOf(c) {
			if !own.isGuard() && !own.OnlyLooks {
				d.Refuse(own.line, descriptors.Banned)
			}
		}
	}
	d.bannable = append(d.bannable, b)
}

// bucketsOf returns a limit's first bucket, and then its further ones.
func (d *Decision) bucketsOf(c Check) []Check {
	end := c.line + 1
	for end < len(d.buckets) && d.buckets[end].isFurtherBucket() {
		end++
	}
	return d.buckets[c.line:end]
}

// isBannedOutright reports whether a ban denies the call whatever its buckets hold, and
// the store need not hear of it.
func (d *Decision) isBannedOutright() bool {
	deniesAlone := func(b bannable) bool {
		return b.isBanned() && !b.Request.Advisory && b.Request.Quota == 0
	}
	// A refund or a report lands even when its call is denied, so it must reach the store. One in
	// shadow goes without, or it would decide whether the call's other limits are charged.
	lands := func(c Check) bool { return c.tellsOfThePast() && !c.Shadow }
	return slices.ContainsFunc(d.bannable, deniesAlone) && !slices.ContainsFunc(d.buckets, lands)
}

// enforceBans overrules the store, which in an outage may allow anything.
func (d *Decision) enforceBans() {
	for _, b := range d.bannable {
		if !b.isBanned() {
			continue
		}
		b.Result.Denied = true
		b.Result.Wait = b.ban.Wait
		if d.bannedOutright {
			// The store was not asked, so the bucket is shown as spent until the ban ends.
			b.Result.Used = b.Request.Shape.Capacity
			b.Result.Reset = b.ban.Wait
		}
	}
}

// isStrike reports whether a denied call counts towards banning the bucket.
func (d *Decision) isStrike(b bannable) bool {
	if b.isBanned() || b.Request.Advisory {
		return false
	}
	// A call that its limit refuses for its size is no rise either, though its guard denies it too.
	own := d.causeOf(&b.Check)
	if own != NotExceeded && !own.earnsBan() {
		return false
	}
	earnsBan := func(c Check) bool { return d.causeOf(&c).earnsBan() }
	if !slices.ContainsFunc(d.bucketsOf(b.Check), earnsBan) {
		return false
	}
	// A spent alternative is not why a call was denied, so long as another had room.
	return b.Request.Quota == 0 || !d.hasQuotaLeft()
}

func (decider *Decider) hasStrikes(d *Decision) bool {
	return d.Over && !decider.Answers.Shadow && slices.ContainsFunc(d.bannable, d.isStrike)
}

// countStrikes counts a denial against its buckets, and bans those that have had enough.
func (decider *Decider) countStrikes(d *Decision, deadline time.Time) {
	// Two descriptors of the call may share a bucket, which has one strike between them.
	counted := map[bans.ID]bool{}
	for i := range d.bannable {
		b := &d.bannable[i]
		if !d.isStrike(*b) || counted[b.id] {
			continue
		}
		counted[b.id] = true
		strikes := decider.marks().CountDenial(b.denials(), deadline)
		if strikes < int64(b.Limit.OnExceeded.Ban.After) {
			continue
		}
		// A list that is full makes no more bans, and the call is then only denied.
		b.ban = decider.Bans.Impose(decider.offence(d, b))
		if b.isBanned() {
			b.Refusal = descriptors.Banned
		}
	}
	d.enforceBans()
}

func (decider *Decider) offence(d *Decision, b *bannable) banlist.Offence {
	limit := b.Limit.Limit
	offence := banlist.Offence{
		Bucket:   string(b.id[:]),
		Policy:   limit.OnExceeded.Ban,
		Revision: b.ban.Revision,
		Subject:  bans.Subject{Domain: d.DomainName(), Rule: d.RuleName(b.Item), Limit: b.Limit.Label},
		Cause:    bans.Cause{Asked: float64(b.Request.Cost) / b.Request.Shape.Price, Plan: d.Items[b.Item].Consumer.AppliedPlan},
		Made:     func(ban *bans.Ban) { decider.Banned(ban, limit) },
	}
	if b.Result.Denied && !b.neverFits() {
		// The bucket may still be empty when the ban ends, and Retry-After must not be early.
		offence.Wait = b.Result.Wait
		offence.Amount = int64(limit.Amount)
	}
	if b.Holder == descriptors.Group {
		offence.Group = d.Items[b.Item].Consumer.Group
	}
	offence.Entries = d.bannedEntries(&b.Check)
	return offence
}

// groupKey is the key under which a group's ban has the group's id.
const groupKey = "group"

// bannedEntries says whom the ban of a check's bucket is on.
func (d *Decision) bannedEntries(c *Check) (entries []bans.Entry) {
	item := &d.Items[c.Item]
	subject := d.Subject(c)
	switch c.Holder {
	case descriptors.Group:
		// The member who happened to be denied last is no more banned than the others.
		subject = slices.DeleteFunc(subject, func(e descriptors.Entry) bool { return !slices.Contains(c.Limit.Per, e.Key) })
		entries = append(entries, bans.Entry{Key: groupKey, Value: item.Consumer.Group})
	case descriptors.Member:
		// The consumer may be named by another descriptor than its plan's.
		by := item.Rule.Plan.By
		if !slices.ContainsFunc(subject, func(e descriptors.Entry) bool { return e.Key == by }) {
			subject = append(subject, descriptors.Entry{Key: by, Value: strings.Clone(usertext.Printable(item.Consumer.ID))})
		}
	}
	for _, entry := range subject {
		entries = append(entries, bans.Entry(entry))
	}
	return entries
}

// liftBans lifts the bans of the buckets that are being reset, and forgets their denials.
func (decider *Decider) liftBans(ctx context.Context, d *Decision, deadline time.Time) error {
	for i := range d.bannable {
		b := &d.bannable[i]
		if b.Request.Op != backend.Reset {
			continue
		}
		if _, err := decider.Bans.Lift(ctx, string(b.id[:])); err != nil {
			return err
		}
		decider.marks().ForgetDenials(b.denials(), deadline)
		b.ban = banlist.Status{}
		for _, own := range d.bucketsOf(b.Check) {
			if own.Refusal == descriptors.Banned {
				own.Refusal = ""
			}
		}
	}
	return nil
}
