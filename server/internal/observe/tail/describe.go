// Package tail shows single calls to people: live to those who watch, and in the debug log.
//
// A call is shown as a description of bounded size, which holds descriptors' values only if
// they were asked for. Watchers get a sample of the calls, and are told how many were left
// out, so a slow watcher never holds up a call. The debug log gets every call.
package tail

import (
	"errors"
	"math"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/telemetry"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// The bounds of one call's description. One that lacks descriptors, entries or limits says that it is shortened.
const (
	maxDescriptors = 16
	maxEntries     = 48  // of all its descriptors together
	maxLimits      = 32  // likewise
	maxText        = 256 // bytes of each text
)

// resultOf sums up a call in one of adminapi.TailResults.
func resultOf(d *decision.Decision) string {
	switch {
	case errors.Is(d.Err, descriptors.ErrInvalid):
		return "invalid"
	case d.Err != nil:
		return "error"
	case d.Response.Denied:
		return "denied"
	case d.Settles:
		return "settled"
	case d.Over || (d.Culprit != nil && d.Culprit.Shadow):
		// The call was not denied, so if it is over, the server's shadow mode let it through.
		return "shadow"
	case d.Culprit != nil && d.Culprit.Limit.OnExceeded.Action == config.Flag:
		return "flagged"
	case d.Culprit != nil:
		return "degraded"
	case d.Held > 0:
		return "delayed"
	}
	return "allowed"
}

// A room is how much more a description can hold.
type room struct {
	descriptors, entries, limits int
	// ranOut is set once something has not fitted.
	ranOut bool
}

// take returns how many of count things fit in left, which is one of the room's numbers, and uses them up.
func (r *room) take(count int, left *int) int {
	taken := min(count, *left)
	*left -= taken
	if taken < count {
		r.ranOut = true
	}
	return taken
}

// describe copies all that it takes from the call, since the Decision is reused once its observers return.
func describe(d *decision.Decision, tally *unmatched.Tally, withValues bool) *adminapi.Call {
	call := &adminapi.Call{
		Time:        d.Started.UTC(),
		Domain:      excerpt(d.Call.Domain),
		Result:      resultOf(d),
		TookSeconds: d.Took.Seconds(),
		HeldSeconds: d.Held.Seconds(),
		Descriptors: []adminapi.Descriptor{}, // so that JSON has a list, and not null
	}
	left := room{descriptors: maxDescriptors, entries: maxEntries, limits: maxLimits}
	shown := left.take(len(d.Call.Descriptors), &left.descriptors)
	for i := range shown {
		call.Descriptors = append(call.Descriptors, describeDescriptor(d, i, &left, withValues))
	}
	call.Shortened = left.ranOut
	if d.Err != nil {
		call.Error = excerpt(d.Err.Error())
	}
	tally.Each(d, func(item int, reason unmatched.Reason) {
		if item < len(call.Descriptors) {
			call.Descriptors[item].Rule = ""
			call.Descriptors[item].Unmatched = string(reason)
		}
	})
	return call
}

func describeDescriptor(d *decision.Decision, item int, left *room, withValues bool) adminapi.Descriptor {
	entries := d.Call.Descriptors[item].Entries
	shownEntries := left.take(len(entries), &left.entries)
	described := adminapi.Descriptor{Entries: describeEntries(entries[:shownEntries], withValues)}
	// After an error, the rest of the Decision may be an earlier call's.
	if d.Err != nil {
		return described
	}
	verdict := &d.Verdicts[item]
	described.Rule = excerpt(d.RuleName(item))
	if verdict.Rule != nil && verdict.Rule.Plan != nil {
		described.Plan = d.PlanOf(verdict.Item)
	}
	// A descriptor has limits but no checks if a ban answered the call before they were asked.
	hasLimits := verdict.End > verdict.First
	described.NotAsked = hasLimits && len(verdict.Checks) == 0
	shownLimits := left.take(len(verdict.Checks), &left.limits)
	for i := range shownLimits {
		described.Limits = append(described.Limits, describeCheck(d, &verdict.Checks[i]))
	}
	return described
}

func describeEntries(entries []descriptors.Entry, withValues bool) []adminapi.Entry {
	described := make([]adminapi.Entry, len(entries))
	for i, entry := range entries {
		described[i].Key = excerpt(entry.Key)
		if withValues {
			described[i].Value = new(excerpt(entry.Value))
		}
	}
	return described
}

func describeCheck(d *decision.Decision, c *decision.Check) adminapi.Charge {
	// The price is rounded to the decimals that amounts have, which hides the noise of floats.
	const precision = float64(config.One)
	price := float64(c.Hits) * c.Cost.Float() * c.ExactWeight().Float()
	_, remaining := c.Level()
	charge := adminapi.Charge{
		Name:      excerpt(c.Limit.Label),
		Burst:     c.Limit.Burst.Float(),
		Remaining: remaining.Float(),
		Price:     math.Round(price*precision) / precision,
		Result:    telemetry.ResultOf(d, c),
		Reason:    c.Reason(),
	}
	if c.Limit.Meter != nil {
		charge.Meter = excerpt(c.Limit.Meter.Name)
	} else {
		charge.Remaining = wholeCalls(charge.Remaining, charge.Price)
	}
	// A price of zero is left alone, or it would be written as -0.
	if c.Refund && charge.Price > 0 {
		charge.Price = -charge.Price
	}
	if c.Result.Denied {
		charge.WaitSeconds = decision.Seconds(c.Result.Wait)
	}
	return charge
}

// wholeCalls rounds what remains down to whole calls, since a fraction that the bucket has
// regained buys nothing. If the price is itself a fraction, the remainder keeps its own.
func wholeCalls(remaining, price float64) float64 {
	if price == math.Trunc(price) {
		return math.Floor(remaining)
	}
	return remaining
}

func excerpt(text string) string { return usertext.Excerpt(text, maxText) }
