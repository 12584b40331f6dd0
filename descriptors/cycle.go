package descriptors

import (
	"cmp"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/config"
)

// A plan's limit on calendar months follows its holder's billing cycle. The day is no part of a
// bucket's key, so usage stays where it is when the day changes, and the bucket itself sees to
// it that no days get a second quota. For that, a holder with no day is given the first.

const (
	firstCycleDay = 1
	lastCycleDay  = 31
)

// cycleLimits holds one limit as it is for each cycle day. Each is compiled when it is first needed.
type cycleLimits [lastCycleDay + 1]atomic.Pointer[Limit]

// compilePlanLimit is compileLimit for a limit of a plan.
func compilePlanLimit(source *config.Limit) *Limit {
	limit := compileLimit(source, neverCount)
	if source.Zone != nil && source.Unit == config.Month {
		limit.cycles = new(cycleLimits)
	}
	return limit
}

// cycleDayOf returns the day on which a holder's months begin. A member with none of its own
// follows its group.
func (c *Consumer) cycleDayOf(holder Holder) int {
	day := c.GroupCycleDay
	if holder == Member {
		day = cmp.Or(c.CycleDay, day)
	}
	return min(max(day, firstCycleDay), lastCycleDay)
}

// onCycleDay returns a plan's limit with its months beginning on a day, or l if it has none.
func (l *Limit) onCycleDay(day int) *Limit {
	if l.cycles == nil {
		return l
	}
	known := &l.cycles[day]
	if known.Load() == nil {
		source := *l.Limit
		source.CycleDay = day
		// Lines of one bucket are recognised by their limit, so all must get the same one.
		known.CompareAndSwap(nil, compileLimit(&source, neverCount))
	}
	return known.Load()
}
