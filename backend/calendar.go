package backend

import "time"

// A Calendar cuts time into windows of whole local days or months, which vary in length
// with the month and with daylight saving. Exactly one of Days and Months is set.
type Calendar struct {
	// Zone is whose midnight begins a day. If it is nil there is no calendar.
	Zone *time.Location
	// Days is the days in a window. They count from a Monday, so 7 gives ISO weeks.
	Days int
	// Months is the months in a window. They count from a January, so 3 gives quarters.
	Months int
}

const (
	monthsPerYear = 12
	secondsPerDay = 24 * 60 * 60
	noon          = 12
	// The Unix epoch was a Thursday, which is this many days after a Monday.
	epochAfterMonday = 3
)

// next returns the first boundary after t.
func (c Calendar) next(t time.Time) time.Time {
	// The day or month may run past the end of its range, which time.Date carries over.
	year, month, day := t.In(c.Zone).Date()
	if c.Months > 0 {
		monthNumber := year*monthsPerYear + int(month) - 1
		month += time.Month(c.Months - monthNumber%c.Months)
		day = 1
	} else {
		// The local date is numbered as if it were in UTC, where all days are of one length.
		date := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
		dayNumber := int(date.Unix()/secondsPerDay) + epochAfterMonday
		day += c.Days - dayNumber%c.Days
	}
	start := time.Date(year, month, day, 0, 0, 0, 0, c.Zone)
	if start.Hour() > noon {
		// Daylight saving skipped this midnight, and time.Date has chosen the evening
		// before. The day starts with the change of the clocks.
		_, start = start.ZoneBounds()
	}
	return start
}
