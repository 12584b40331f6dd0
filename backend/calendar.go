package backend

import "time"

// A Calendar cuts time into runs of whole local days or months.
type Calendar struct {
	Zone *time.Location
	// One of these is set. Runs of days count from a Monday, so seven of them
	// are an ISO week; runs of months count from a January.
	Days, Months int
}

// next returns the first boundary after t.
func (c Calendar) next(t time.Time) time.Time {
	year, month, day := t.In(c.Zone).Date()
	if c.Months > 0 {
		month += time.Month(c.Months - (year*12+int(month)-1)%c.Months)
		day = 1
	} else {
		const epochAfterMonday = 3
		days := int(time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Unix()/86400) + epochAfterMonday
		day += c.Days - days%c.Days
	}
	start := time.Date(year, month, day, 0, 0, 0, 0, c.Zone)
	if start.Hour() > 12 {
		// Daylight saving skipped this midnight: the day starts with the change.
		_, start = start.ZoneBounds()
	}
	return start
}
