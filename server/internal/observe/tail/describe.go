// Package tail shows single calls to people: live to those who watch, and in the debug log.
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

// A description has at most this many descriptors, entries in all, limits in all, and
// bytes of each text.
const maxDescriptors, maxEntries, maxLimits, maxText = 16, 48, 32, 256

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
	case d.Over || d.Culprit != nil && d.Culprit.Shadow:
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

// describe copies what it takes from the call.
func describe(d *decision.Decision, tally *unmatched.Tally, withValues bool) *adminapi.Call {
	call := &adminapi.Call{
		Time: d.Started.UTC(), Domain: excerpt(d.Call.Domain), Result: resultOf(d),
		TookSeconds: d.Took.Seconds(), HeldSeconds: d.Held.Seconds(), Descriptors: []adminapi.Descriptor{},
	}
	// take returns how many of some things there is still room for.
	take := func(count int, room *int) int {
		taken := min(count, *room)
		*room, call.Shortened = *room-taken, call.Shortened || taken < count
		return taken
	}
	descriptorRoom, entryRoom, limitRoom := maxDescriptors, maxEntries, maxLimits
	for i := range take(len(d.Call.Descriptors), &descriptorRoom) {
		entries := d.Call.Descriptors[i].Entries
		described := adminapi.Descriptor{Entries: describeEntries(entries[:take(len(entries), &entryRoom)], withValues)}
		// After an error, the rest of the Decision may be an earlier call's.
		if d.Err == nil {
			verdict := &d.Verdicts[i]
			if described.Rule = excerpt(d.RuleName(i)); verdict.Rule != nil && verdict.Rule.Plan != nil {
				described.Plan = d.PlanOf(verdict.Item)
			}
			described.NotAsked = len(verdict.Checks) == 0 && verdict.End > verdict.First
			for j := range take(len(verdict.Checks), &limitRoom) {
				described.Limits = append(described.Limits, describeCheck(d, &verdict.Checks[j]))
			}
		}
		call.Descriptors = append(call.Descriptors, described)
	}
	if d.Err != nil {
		call.Error = excerpt(d.Err.Error())
	}
	tally.Each(d, func(item int, reason unmatched.Reason) {
		if item < len(call.Descriptors) {
			call.Descriptors[item].Rule, call.Descriptors[item].Unmatched = "", string(reason)
		}
	})
	return call
}

func describeEntries(entries []descriptors.Entry, withValues bool) []adminapi.Entry {
	described := make([]adminapi.Entry, len(entries))
	for i, entry := range entries {
		if described[i].Key = excerpt(entry.Key); withValues {
			described[i].Value = new(excerpt(entry.Value))
		}
	}
	return described
}

func describeCheck(d *decision.Decision, c *decision.Check) adminapi.Charge {
	const places = float64(config.One)
	charge := adminapi.Charge{
		Name: excerpt(c.Limit.Label), Burst: c.Limit.Burst.Float(), Remaining: c.Remaining().Float(),
		Price:  math.Round(float64(c.Hits)*c.Cost.Float()*c.Weight.Float()*places) / places,
		Result: telemetry.ResultOf(d, c), Reason: c.Reason(),
	}
	if c.Limit.Meter != nil {
		charge.Meter = excerpt(c.Limit.Meter.Name)
	} else {
		charge.Remaining = wholeCalls(charge.Remaining, charge.Price)
	}
	if c.Refund && charge.Price > 0 {
		charge.Price = -charge.Price
	}
	if c.Result.Denied {
		charge.WaitSeconds = decision.Seconds(c.Result.Wait)
	}
	return charge
}

// wholeCalls drops the fraction that a bucket has refilled, unless a call costs one too.
func wholeCalls(remaining, price float64) float64 {
	if price == math.Trunc(price) {
		return math.Floor(remaining)
	}
	return remaining
}

func excerpt(text string) string { return usertext.Excerpt(text, maxText) }
