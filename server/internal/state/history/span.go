package history

import (
	"slices"
	"time"
)

const secondsPerHour = 3600

// hourOf returns the hour that a time is in. Hours and days are numbered from the Unix
// epoch, in UTC, and any earlier time counts as hour 0.
func hourOf(t time.Time) int { return int(max(t.Unix(), 0) / secondsPerHour) }

func startOf(hour int) time.Time { return time.Unix(int64(hour)*secondsPerHour, 0).UTC() }

func isMidnight(hour int) bool { return hour%hoursPerDay == 0 }

// A Step is the length of a period, in hours.
type Step int

// The steps in which history is kept.
const (
	Hour Step = 1
	Day  Step = hoursPerDay
)

// floor returns the first hour of the period that an hour is in.
func (step Step) floor(hour int) int { return hour - hour%int(step) }

// ceiling returns the first hour of the first period that starts at or after a time.
func (step Step) ceiling(t time.Time) int {
	length := time.Duration(step) * time.Hour
	return step.floor(hourOf(t.Add(length - time.Nanosecond)))
}

// A Span is the hours from one up to, but not including, another.
type Span struct{ from, to int }

// From returns when the span starts.
func (s Span) From() time.Time { return startOf(s.from) }

// To returns when the span ends.
func (s Span) To() time.Time { return startOf(s.to) }

func (s Span) isEmpty() bool { return s.from >= s.to }

// holds reports whether the whole of a period is in the span.
func (s Span) holds(start int, length Step) bool {
	return start >= s.from && start+int(length) <= s.to
}

// within returns the part of the span that is inside bounds, which may be empty.
func (s Span) within(bounds Span) Span {
	clamp := func(hour int) int { return min(max(hour, bounds.from), bounds.to) }
	return Span{from: clamp(s.from), to: clamp(max(s.to, s.from))}
}

// wholeDays returns the days that the span reaches into.
func (s Span) wholeDays() Span { return Span{from: Day.floor(s.from), to: Day.ceiling(s.To())} }

// volumes returns those of a shard that the span reaches into.
func (s Span) volumes(domain string, shard int) (volumes []Volume) {
	if s.isEmpty() {
		return nil
	}
	for number := s.from / hoursPerVolume; number*hoursPerVolume < s.to; number++ {
		volumes = append(volumes, Volume{Domain: domain, Shard: shard, Number: number})
	}
	return volumes
}

// days returns the days of a volume that the span reaches into.
func (s Span) days(v Volume) (days []Table) {
	for day := range Table(daysPerVolume) {
		start := v.firstHourOf(day)
		if start+hoursPerDay > s.from && start < s.to {
			days = append(days, day)
		}
	}
	return days
}

// splitDays returns the days of a volume that the span has only some hours of.
func (s Span) splitDays(v Volume) (days []Table) {
	for _, edge := range []int{s.from, s.to} {
		day := edge/hoursPerDay - v.firstDay()
		isInVolume := day >= 0 && day < daysPerVolume
		if isInVolume && !isMidnight(edge) {
			days = append(days, Table(day))
		}
	}
	// Both edges may be in one day.
	return slices.Compact(days)
}

// kept returns the periods of a step that are within their retention. Tables lapse whole,
// so the store may have earlier ones, and those are not shown.
func (d *Domain) kept(step Step) Span {
	current := step.floor(hourOf(d.recorder.Now()))
	retention := d.retention.Load()
	periods := retention.Hours
	if step == Day {
		periods = retention.Days
	}
	return Span{from: max(current-periods*int(step), 0), to: current + int(step)}
}
