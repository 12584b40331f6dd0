package decision

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// price works out what the call asks of each bucket. It then refuses the lines that this
// replica's own memory says to: those that are banned, and those whose weights grow too fast.
func (decider *Decider) price(d *Decision) {
	d.Price(decider.Learned)
	d.listBuckets()
	if d.HasUnreadRecord() {
		d.Err = d.followFallbacks()
	}
	d.asksForPlaces = false
	d.bannable = d.bannable[:0]
	for _, c := range d.buckets {
		if d.Settles || c.tellsOfThePast() {
			// These tell of what has happened, which nothing can refuse.
			continue
		}
		if c.Limit.MaxGrowth != nil && decider.Learned.Growing(c.Request.Key) > 0 {
			d.Refuse(c.line, descriptors.Growing)
		}
		if c.Limit.OnExceeded.Ban != nil && !c.isFurtherBucket() {
			decider.lookUpBan(d, c)
		}
		if c.countsPlaces() {
			d.asksForPlaces = true
		}
	}
	d.bannedOutright = len(d.bannable) > 0 && d.isBannedOutright()
}

// take asks the store once.
func (decider *Decider) take(d *Decision, deadline time.Time) error {
	if d.needsStore() {
		d.namePlaces()
		if err := decider.Store.Take(deadline, d.Requests, d.results); err != nil {
			denied := d.denyWithoutStore()
			if !denied {
				return err
			}
		}
	}
	decider.readResults(d)
	return nil
}

// tryTake is take for a caller that cannot wait. It reports false, with nothing charged,
// if the store has no answer at hand.
func (decider *Decider) tryTake(d *Decision) (taken bool) {
	if d.needsStore() {
		d.namePlaces()
		if !backend.TryTake(decider.Store, d.Requests, d.results) {
			return false
		}
	}
	decider.readResults(d)
	return true
}

func (d *Decision) needsStore() bool { return len(d.Requests) > 0 && !d.bannedOutright }

// readResults works out from the store's answers whether the call is over its limits.
func (decider *Decider) readResults(d *Decision) {
	d.enforceBans()
	d.Over = !backend.Admits(d.Requests, d.results)
	d.surging = false
	spent := backend.SpentGroups(d.Requests, d.results)
	for i := range d.buckets {
		c := &d.buckets[i]
		c.InSpentGroup = spent[c.Request.Quota]
		if c.Reported {
			// It has landed, and what it overdraws is for the next probe to meet.
			c.Result.Denied = false
			c.Result.Wait = 0
		}
		if c.Result.Surging {
			d.surging = true
		}
		if c.Result.Denied && c.Correction == nil {
			c.Result.Wait = decider.waitAfterDenial(c)
		}
	}
}

// waitAfterDenial corrects a store's wait by what only the rules and the policy know.
func (decider *Decider) waitAfterDenial(c *Check) time.Duration {
	// A raised amount ends none of the other refusals.
	awaitsRaise := c.RaisedIn > 0 && (c.Refusal == "" || c.Refusal == descriptors.ZeroLimit)
	switch {
	case awaitsRaise && c.neverFits():
		return c.RaisedIn
	case awaitsRaise:
		return min(c.Result.Wait, c.RaisedIn)
	case c.neverFits():
		return decider.waitIfNeverFits(c)
	}
	return c.Result.Wait
}

// waitIfNeverFits is the wait to report when no refill would let the call pass.
func (decider *Decider) waitIfNeverFits(c *Check) time.Duration {
	if c.Refusal == descriptors.Growing {
		return decider.Learned.Growing(c.Request.Key)
	}
	if c.Refusal == descriptors.Unread {
		return unreadWait
	}
	// These end at a known time, whatever the call's size.
	awaitsPlace := c.countsPlaces() && c.Refusal == ""
	if awaitsPlace || c.Limit.Algorithm == backend.FixedWindow || c.Refusal == descriptors.Banned || c.Result.Surging {
		return c.Result.Wait
	}
	// No wait is right, and a short one would only invite retries.
	return max(c.Result.Wait, c.Limit.Period())
}

// takeOne asks the store about one bucket, apart from the call's own.
func (decider *Decider) takeOne(request backend.Request, deadline time.Time) (_ backend.Result, ok bool) {
	results := make([]backend.Result, 1)
	err := decider.Store.Take(deadline, []backend.Request{request}, results)
	return results[0], err == nil
}
