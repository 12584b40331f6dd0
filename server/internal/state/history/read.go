package history

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A Step is the length of a period, in hours.
type Step int

// The steps in which history is kept.
const (
	Hour Step = 1
	Day  Step = hoursPerDay
)

// A Span is the hours from one up to, but not including, another.
type Span struct{ from, to int }

// From returns when the span starts.
func (s Span) From() time.Time { return startOf(s.from) }

// To returns when the span ends.
func (s Span) To() time.Time { return startOf(s.to) }

func (s Span) holds(hour, length int) bool { return hour >= s.from && hour+length <= s.to }

// volumes returns those of a shard that the span reaches into.
func (s Span) volumes(domain string, shard int) (volumes []Volume) {
	const length = daysPerVolume * hoursPerDay
	for number := s.from / length; number*length < s.to && s.from < s.to; number++ {
		volumes = append(volumes, Volume{domain, shard, number})
	}
	return volumes
}

func (step Step) floor(hour int) int { return hour - hour%int(step) }

func (step Step) ceiling(t time.Time) int {
	return step.floor(hourOf(t.Add(time.Duration(step)*time.Hour - 1)))
}

// kept returns the periods of a step that are within their retention.
func (b *Book) kept(step Step) Span {
	current, periods := step.floor(hourOf(b.recorder.Now())), b.retention.Load().Hours
	if step == Day {
		periods = b.retention.Load().Days
	}
	return Span{max(current-periods*int(step), 0), current + int(step)}
}

func (s Span) within(bounds Span) Span {
	clamp := func(hour int) int { return min(max(hour, bounds.from), bounds.to) }
	return Span{clamp(s.from), clamp(max(s.to, s.from))}
}

// A Period is a consumer's usage in one hour or day.
type Period struct {
	Start time.Time
	Usage
}

// Periods returns a consumer's usage in each kept hour or day that overlaps a time,
// leaving out those with none, and the span of those periods.
func (b *Book) Periods(ctx context.Context, id string, from, to time.Time, step Step) ([]Period, Span, error) {
	span, shard := Span{step.floor(hourOf(from)), step.ceiling(to)}.within(b.kept(step)), shardOf(id)
	if err := b.flush(ctx, shard); err != nil {
		return nil, span, err
	}
	sums := map[int]*Usage{}
	for _, v := range span.volumes(b.domain, shard) {
		rows := []Rows{{Table: Main, IDs: []string{id}}}
		for day := 0; day < daysPerVolume && step == Hour; day++ {
			if start := v.firstHour() + day*hoursPerDay; start+hoursPerDay > span.from && start < span.to {
				rows = append(rows, Rows{Table: Table(day), IDs: []string{id}})
			}
		}
		if err := b.recorder.Store.Read(ctx, v, rows); err != nil {
			return nil, span, err
		}
		for _, table := range rows {
			if err := sumRow(v, id, table.Values[0], func(hour int, length Step) *Usage {
				if length > step || !span.holds(hour, int(length)) {
					return nil
				}
				return sumFor(sums, step.floor(hour))
			}); err != nil {
				return nil, span, err
			}
		}
	}
	var periods []Period
	for _, hour := range slices.Sorted(maps.Keys(sums)) {
		periods = append(periods, Period{startOf(hour), *sums[hour]})
	}
	return periods, span, nil
}

func sumFor[Key comparable](sums map[Key]*Usage, key Key) *Usage {
	if sums[key] == nil {
		sums[key] = new(Usage)
	}
	return sums[key]
}

// sumRow adds each line of a row to the sum that choose gives for its time, if any.
func sumRow(v Volume, id, value string, choose func(hour int, length Step) *Usage) error {
	var s sheet
	err := s.parse(value)
	for i := 0; i < len(s.lines) && err == nil; i++ {
		l := s.lines[i]
		hour, length := l.day()*hoursPerDay, Day
		if l.isHour() {
			hour, length = l.slot-firstHourSlot, Hour
		}
		if sum := choose(v.firstHour()+hour, length); sum != nil {
			err = s.addLineTo(sum, l)
		}
	}
	if err != nil {
		return fmt.Errorf("the stored history of %q %w", id, err)
	}
	return nil
}
