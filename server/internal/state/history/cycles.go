package history

import (
	"errors"
	"fmt"
	"time"
)

// ErrLapsed is wrapped by the error for a cycle of which some days are no longer kept.
var ErrLapsed = errors.New("keep more days of history")

// CyclesEnding are the billing cycles that end on one date, each in its own zone.
//
// Every portion is in exactly one cycle, which was fixed when it was counted. So the
// cycles of successive dates share no usage and leave none out, whatever has changed since.
type CyclesEnding struct {
	// Span has all the days in which these cycles can have usage.
	Span Span

	date     time.Time
	keptFrom time.Time
}

// CyclesEnding returns the cycles that end on a date, which is given as its midnight in UTC.
// It fails if the month before that date is not all kept.
func (d *Domain) CyclesEnding(date time.Time) (CyclesEnding, error) {
	const day = hoursPerDay * time.Hour
	kept := d.kept(Day)
	// No zone's midnight is as much as a day from UTC's.
	asked := Span{from: hourOf(date.Add(-longestCycle - day)), to: hourOf(date.Add(day))}
	c := CyclesEnding{Span: asked.within(kept), date: date, keptFrom: kept.From()}

	// A consumer whose usage has all lapsed would have no row to be refused for.
	const longestMonth = 31 * day
	return c, c.checkKept(date.Add(-longestMonth))
}

// Has reports whether a portion is in one of the cycles.
func (c CyclesEnding) Has(p Portion) bool { return p.Cycle().endsOn(c.date) }

// CheckWhole fails if the first days of a cycle are no longer kept.
func (c CyclesEnding) CheckWhole(cycle Cycle) error { return c.checkKept(cycle.Start()) }

func (c CyclesEnding) checkKept(start time.Time) error {
	if !start.Before(c.keptFrom) {
		return nil
	}
	return fmt.Errorf("cycles that end on %s need the usage from %s, and it is kept only from %s; %w",
		c.date.Format(time.DateOnly), start.Format(time.DateOnly), c.keptFrom.Format(time.DateOnly), ErrLapsed)
}
