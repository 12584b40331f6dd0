package decision

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestFixedWindowIsAlignedToTheEpoch(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 3, algorithm: fixed_window"), func(r *rig) {
		r.clock.Advance(58 * time.Second)
		r.expect("OK: OK 2/3 2s", "k=1")
		r.admits(2, 5, "k=1")
		r.expect("OVER_LIMIT: OVER_LIMIT 0/3 2s", "k=1")
		r.clock.Advance(2 * time.Second)
		r.admits(3, 5, "k=1")
	})
}

func TestSlidingWindowWeighsThePreviousWindow(t *testing.T) {
	onBothBackends(t, oneLimit("unit: minute, requests_per_unit: 20, algorithm: sliding_window"), func(r *rig) {
		r.clock.Advance(59 * time.Second)
		r.admits(20, 30, "k=1")
		r.clock.Advance(time.Second)
		r.expect("OVER_LIMIT: OVER_LIMIT 0/20 3s", "k=1")
		r.clock.Advance(15 * time.Second)
		r.admits(5, 30, "k=1")
		r.clock.Advance(105 * time.Second)
		r.admits(20, 30, "k=1")
	})
}

func TestSlidingLogNeverExceedsItsLimitInAnySpan(t *testing.T) {
	onBothBackends(t, oneLimit("unit: second, requests_per_unit: 7, algorithm: sliding_log"), func(r *rig) {
		random := rand.New(rand.NewPCG(1, 2))
		var passed []time.Time
		for range 1500 {
			r.clock.Advance(time.Duration(random.IntN(4)*random.IntN(5)) * 25 * time.Millisecond)
			now := r.clock.Now()
			hasRoom := len(passed) < 7 || now.Sub(passed[len(passed)-7]) >= time.Second
			if got := r.count(1, "k=1") == 1; got != hasRoom {
				r.Fatalf("passed is %v at %v, after %v", got, now, passed[max(len(passed)-7, 0):])
			} else if got {
				passed = append(passed, now)
			}
		}
	})
}

func TestCalendarMonth(t *testing.T) {
	onBothBackends(t, oneLimit("unit: month, requests_per_unit: 1, calendar: UTC"), func(r *rig) {
		r.clock.Set(time.Date(2027, 2, 28, 23, 59, 59, 0, time.UTC))
		r.expect("OK: OK 0/1 1s", "k=1")
		r.admits(0, 1, "k=1")
		r.clock.Advance(time.Second)
		r.expect("OK: OK 0/1 2678400s", "k=1")
	})
}

func TestCalendarWindows(t *testing.T) {
	for _, c := range []struct{ name, limit, from, next string }{
		{"a short day", "unit: day, calendar: America/New_York", "2027-03-14T00:00:00-05:00", "2027-03-15T00:00:00-04:00"},
		{"a long day", "unit: day, calendar: America/New_York", "2027-11-07T00:00:00-04:00", "2027-11-08T00:00:00-05:00"},
		{"a skipped midnight", "unit: day, calendar: America/Havana", "2027-03-13T00:00:00-05:00", "2027-03-14T01:00:00-04:00"},
		{"a repeated midnight", "unit: day, calendar: America/Havana", "2027-11-06T00:00:00-04:00", "2027-11-07T00:00:00-04:00"},
		{"an ISO week", "unit: week, calendar: Asia/Kolkata", "2026-12-28T00:00:00+05:30", "2027-01-04T00:00:00+05:30"},
		{"a quarter", "unit: month, unit_multiplier: 3, calendar: Europe/Paris", "2027-01-01T00:00:00+01:00", "2027-04-01T00:00:00+02:00"},
		{"a leap year", "unit: year, calendar: Asia/Tokyo", "2028-01-01T00:00:00+09:00", "2029-01-01T00:00:00+09:00"},
	} {
		t.Run(c.name, func(t *testing.T) {
			from, _ := time.Parse(time.RFC3339, c.from)
			next, _ := time.Parse(time.RFC3339, c.next)
			onBothBackends(t, oneLimit("requests_per_unit: 1, "+c.limit), func(r *rig) {
				for _, step := range []struct {
					at     time.Time
					passes int
				}{{from.Add(-time.Second), 1}, {from, 1}, {next.Add(-time.Second), 0}, {next, 1}} {
					r.clock.Set(step.at)
					r.admits(step.passes, 2, "k=1")
				}
			})
		})
	}
}
