package history

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A Period is a consumer's usage in one hour or day.
type Period struct {
	Start time.Time
	Usage
}

// Periods returns a consumer's usage in each kept hour or day that overlaps a time,
// leaving out those with none, and the span of those periods. It first writes what this
// replica holds for the consumer. What other replicas hold is not in the answer.
func (d *Domain) Periods(ctx context.Context, id string, from, to time.Time, step Step) ([]Period, Span, error) {
	asked := Span{from: step.floor(hourOf(from)), to: step.ceiling(to)}
	span := asked.within(d.kept(step))
	shard := shardOf(id)
	if err := d.flush(ctx, shard); err != nil {
		return nil, span, err
	}

	sums := map[int]*Usage{} // by the period's first hour
	sumOfPeriod := func(start int, length Step) *Usage {
		// A day's cell says nothing of its hours, but an hour's cell counts towards its day.
		if length > step || !span.holds(start, length) {
			return nil
		}
		return sumFor(sums, step.floor(start))
	}
	for _, v := range span.volumes(d.name, shard) {
		// The Main table has every day, but only the hours of the latest.
		var days []Table
		if step == Hour {
			days = span.days(v)
		}
		tables := mainAndDays(days, []string{id})
		if err := d.recorder.Store.Read(ctx, v, tables); err != nil {
			return nil, span, err
		}
		for _, table := range tables {
			if err := sumRow(v, id, table.Values[0], sumOfPeriod); err != nil {
				return nil, span, err
			}
		}
	}

	var periods []Period
	for _, hour := range slices.Sorted(maps.Keys(sums)) {
		periods = append(periods, Period{Start: startOf(hour), Usage: *sums[hour]})
	}
	return periods, span, nil
}

// mainAndDays returns what to read for some ids: the Main table, and then each day's.
func mainAndDays(days []Table, ids []string) []Rows {
	tables := []Rows{{Table: Main, IDs: ids}}
	for _, day := range days {
		tables = append(tables, Rows{Table: day, IDs: ids})
	}
	return tables
}

// sumFor returns the sum for a key, and starts one if there is none.
func sumFor[Key comparable](sums map[Key]*Usage, key Key) *Usage {
	if sums[key] == nil {
		sums[key] = new(Usage)
	}
	return sums[key]
}

// sumRow adds each cell of a stored row to the sum that choose gives for its time, if any.
// A row that cannot be read is an error, so that it is never invoiced as no usage.
func sumRow(v Volume, id, value string, choose func(start int, length Step) *Usage) error {
	blame := func(err error) error { return fmt.Errorf("the stored history of %q %w", id, err) }
	var r row
	if err := r.parse(value); err != nil {
		return blame(err)
	}
	for _, c := range r.cells {
		sum := choose(v.firstHour()+c.hour(), c.length())
		if sum == nil {
			continue
		}
		if err := r.addCellTo(sum, c); err != nil {
			return blame(err)
		}
	}
	return nil
}
