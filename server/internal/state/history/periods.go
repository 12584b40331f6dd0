package history

import (
	"context"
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
	span := d.spanOfPeriods(from, to, step)
	shard := shardOf(id)
	if err := d.flush(ctx, shard); err != nil {
		return nil, span, err
	}

	sums := periodSums{step: step}
	reader := portionReader{span: span, visit: sums.add}
	for _, v := range span.volumes(d.name, shard) {
		tables := tablesOfPeriods(v, span, step, []string{id})
		if err := d.recorder.Store.Read(ctx, v, tables); err != nil {
			return nil, span, err
		}
		if err := reader.readTables(v, tables, 0); err != nil {
			return nil, span, err
		}
	}
	return sums.inOrder(), span, nil
}

// spanOfPeriods returns the kept hours or days that overlap a time.
func (d *Domain) spanOfPeriods(from, to time.Time, step Step) Span {
	asked := Span{from: step.floor(hourOf(from)), to: step.ceiling(to)}
	return asked.within(d.kept(step))
}

// periodSums sums portions by the hour or the day.
type periodSums struct {
	step Step
	sums map[int]*Usage // by the period's first hour
}

// add adds a portion to its period.
func (s *periodSums) add(p Portion) {
	// A day's cell says nothing of its hours, but an hour's cell counts towards its day.
	if p.length > s.step {
		return
	}
	if s.sums == nil {
		s.sums = map[int]*Usage{}
	}
	sumFor(s.sums, s.step.floor(hourOf(p.Start))).Add(p.Usage)
}

// inOrder returns the periods that have usage.
func (s *periodSums) inOrder() (periods []Period) {
	for _, hour := range slices.Sorted(maps.Keys(s.sums)) {
		periods = append(periods, Period{Start: startOf(hour), Usage: *s.sums[hour]})
	}
	return periods
}

// tablesOfPeriods returns what to read for some ids' periods in a span.
func tablesOfPeriods(v Volume, span Span, step Step, ids []string) []Rows {
	// The Main table has every day, but only the hours of the latest.
	if step == Day {
		return mainAndDays(nil, ids)
	}
	return mainAndDays(span.days(v), ids)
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
