package backend_test

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

func TestACalendarGivesTheWindowAroundAnInstant(t *testing.T) {
	// Its clocks went from midnight to one on 6 September 2026.
	santiago, err := time.LoadLocation("America/Santiago")
	if err != nil {
		t.Fatal(err)
	}
	cycle := func(months, day int) backend.Calendar {
		return backend.Calendar{Zone: time.UTC, Months: months, CycleDay: day}
	}
	for _, c := range []struct {
		calendar       backend.Calendar
		at, start, end string
	}{
		{cycle(1, 0), "2027-01-31 23:59", "2027-01-01 00:00", "2027-02-01 00:00"},
		{cycle(1, 15), "2027-01-14 23:59", "2026-12-15 00:00", "2027-01-15 00:00"},
		{cycle(1, 15), "2027-01-15 00:00", "2027-01-15 00:00", "2027-02-15 00:00"},
		{cycle(1, 31), "2027-02-27 12:00", "2027-01-31 00:00", "2027-02-28 00:00"},
		{cycle(1, 31), "2027-02-28 00:00", "2027-02-28 00:00", "2027-03-31 00:00"},
		{cycle(1, 30), "2028-02-28 12:00", "2028-01-30 00:00", "2028-02-29 00:00"},
		{cycle(3, 31), "2027-01-30 12:00", "2026-10-31 00:00", "2027-01-31 00:00"},
		{cycle(3, 31), "2027-03-01 12:00", "2027-01-31 00:00", "2027-04-30 00:00"},
		{backend.Calendar{Zone: santiago, Months: 1, CycleDay: 6}, "2026-09-06 01:00", "2026-09-06 01:00", "2026-10-06 00:00"},
		{backend.Calendar{Zone: santiago, Months: 1, CycleDay: 6}, "2026-09-05 23:30", "2026-08-06 00:00", "2026-09-06 01:00"},
		{backend.Calendar{Zone: time.UTC, Days: 7}, "2027-01-01 12:00", "2026-12-28 00:00", "2027-01-04 00:00"},
	} {
		const layout = "2006-01-02 15:04"
		at, err := time.ParseInLocation(layout, c.at, c.calendar.Zone)
		if err != nil {
			t.Fatal(err)
		}
		start, end := c.calendar.Window(at)
		if start.Format(layout) != c.start || end.Format(layout) != c.end {
			t.Errorf("%+v at %s: got %v to %v, want %s to %s", c.calendar, c.at, start, end, c.start, c.end)
		}
	}
}
