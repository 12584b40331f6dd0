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
	// CycleDay, if not zero, makes windows of Months billing cycles. They begin on that day of
	// the month, or on the last day of a shorter one. The day may differ from one request to
	// the next: a window that is in use still runs to its end, and the next one starts with
	// the usage of the days that the two share.
	CycleDay int
}

const (
	monthsPerYear = 12
	secondsPerDay = 24 * 60 * 60
	noon          = 12
	shortestMonth = 28 // days
	epochYear     = 1970
	// The Unix epoch was a Thursday, which is this many days after a Monday.
	epochAfterMonday = 3
)

// Window returns the window that holds t. The end belongs to the next window. The calendar
// must have a Zone.
func (c Calendar) Window(t time.Time) (start, end time.Time) {
	number := c.numberOf(t)
	return c.startOf(number), c.startOf(number + c.length())
}

// next returns the first boundary after t.
func (c Calendar) next(t time.Time) time.Time { return c.startOf(c.numberOf(t) + c.length()) }

// length returns the months or the days in a window.
func (c Calendar) length() int { return max(c.Months, c.Days) }

// numberOf returns the month or the day in which the window that holds t begins. Months are
// counted from January of the year 0, and days from the Monday before the Unix epoch.
func (c Calendar) numberOf(t time.Time) int {
	year, month, day := t.In(c.Zone).Date()
	if c.Months == 0 {
		// The local date is numbered as if it were in UTC, where all days are of one length.
		date := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
		number := int(date.Unix()/secondsPerDay) + epochAfterMonday
		return number - number%c.Days
	}
	number := year*monthsPerYear + int(month) - 1
	if day < c.firstDayIn(year, month) {
		number--
	}
	return number - number%c.Months
}

// startOf returns the start of the window that begins in a month or on a day, as numberOf counts them.
func (c Calendar) startOf(number int) time.Time {
	if c.Months == 0 {
		// The day runs past the end of its month, which time.Date carries over.
		return c.midnight(epochYear, time.January, 1+number-epochAfterMonday)
	}
	year := number / monthsPerYear
	month := time.Month(number%monthsPerYear + 1)
	return c.midnight(year, month, c.firstDayIn(year, month))
}

// firstDayIn returns the day of a month on which a window would begin.
func (c Calendar) firstDayIn(year int, month time.Month) int {
	if c.CycleDay <= shortestMonth {
		return max(c.CycleDay, 1)
	}
	// Day 0 of a month is the last day of the one before.
	lastDay := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
	return min(c.CycleDay, lastDay)
}

// midnight returns the first instant of a local day.
func (c Calendar) midnight(year int, month time.Month, day int) time.Time {
	start := time.Date(year, month, day, 0, 0, 0, 0, c.Zone)
	if start.Hour() > noon {
		// Daylight saving skipped this midnight, and time.Date has chosen the evening
		// before. The day starts with the change of the clocks.
		_, start = start.ZoneBounds()
	}
	return start
}
