package model

import (
	"time"
	_ "time/tzdata" // so that the model does not depend on the machine's zones
)

// This file checks calendar, by "fixed_window" in docs/algorithms.md.

// calendarZone is that of every limit with a calendar. It has daylight saving.
const calendarZone = "Europe/Paris"

// The periods of limits with a calendar, which no other limit here has. They are only
// nominal, since a day has 23 to 25 hours and a month 28 to 31 days.
const (
	day   = 24 * time.Hour
	month = 30 * day
)

var zone = func() *time.Location {
	location, err := time.LoadLocation(calendarZone)
	if err != nil {
		panic(err) // the zones are built in
	}
	return location
}()

// calendarMoments are when a window turns, or would if it were worked out wrongly. A
// scenario is only seconds long, so one with calendars begins just before one of these.
var calendarMoments = []time.Time{
	time.Date(2027, time.March, 28, 0, 0, 0, 0, zone),       // a day of 23 hours begins
	time.Date(2027, time.March, 28, 1, 0, 0, 0, time.UTC),   // the clocks go forward
	time.Date(2027, time.March, 29, 0, 0, 0, 0, zone),       // that day ends
	time.Date(2027, time.April, 1, 0, 0, 0, 0, zone),        // and so does its month
	time.Date(2027, time.April, 1, 0, 0, 0, 0, time.UTC),    // a month ends elsewhere
	time.Date(2027, time.October, 31, 0, 0, 0, 0, zone),     // a day of 25 hours begins
	time.Date(2027, time.October, 31, 1, 0, 0, 0, time.UTC), // the clocks go back
	time.Date(2027, time.October, 31, 23, 0, 0, 0, zone),    // 24 of its hours are over
	time.Date(2027, time.November, 1, 0, 0, 0, 0, zone),     // that day and its month end
	time.Date(2028, time.February, 29, 0, 0, 0, 0, zone),    // a leap day begins
	time.Date(2028, time.March, 1, 0, 0, 0, 0, zone),        // a month of 29 days ends
}

func (t terms) hasCalendar() bool { return t.period >= day }

// calendarWindow returns the window that has some time in it, and a number that is one more for each next window.
func (t terms) calendarWindow(at time.Time) (start, end time.Time, number int64) {
	year, inMonth, date := at.In(zone).Date()
	if t.period == month {
		start = time.Date(year, inMonth, 1, 0, 0, 0, 0, zone)
		return start, start.AddDate(0, 1, 0), int64(year-1970)*12 + int64(inMonth)
	}
	start = time.Date(year, inMonth, date, 0, 0, 0, 0, zone)
	days := time.Date(year, inMonth, date, 0, 0, 0, 0, time.UTC).Unix() / int64(day.Seconds())
	return start, start.AddDate(0, 0, 1), days
}

// A calendar is a fixed window's tally on a clock by which each of the calendar's windows has the nominal length.
type calendar struct{ tally }

// evened returns a time by that clock.
func evened(t terms, at time.Time) time.Time {
	start, end, number := t.calendarWindow(at)
	part := float64(at.Sub(start)) / float64(end.Sub(start))
	return time.Unix(0, 0).Add(time.Duration(number)*t.period + time.Duration(part*float64(t.period)))
}

func evenedPayment(t terms, p *payment) *payment {
	if p == nil {
		return nil
	}
	moved := *p
	moved.at = evened(t, p.at)
	return &moved
}

func (c calendar) used(t terms, now time.Time) span { return c.tally.used(t, evened(t, now)) }

func (c calendar) touch(t terms, now time.Time) { c.tally.touch(t, evened(t, now)) }

func (c calendar) charge(t terms, now time.Time, units span, earlier *payment) {
	c.tally.charge(t, evened(t, now), units, evenedPayment(t, earlier))
}

func (c calendar) refund(t terms, now time.Time, units span, earlier *payment) {
	c.tally.refund(t, evened(t, now), units, evenedPayment(t, earlier))
}

// checkCalendarWait checks that a spent window says to wait until its end. That is how a day
// or a month of the wrong length shows, in a scenario that sees only seconds of it.
func (c *checker) checkCalendarWait(l *line) *Fault {
	isSpent := l.said.Exceeded && !l.said.refused() && !l.said.Banned && !l.said.Fallback
	// The wait of a guard, or of a call that could never fit, is another matter.
	if !l.hasCalendar() || !isSpent || l.guard != nil || l.said.Remembered || l.asks() > l.burst {
		return nil
	}
	if tally, ok := l.buckets[0].tally.(*cycles); ok {
		if l.besideLive {
			return nil // the wait may be that of the live limit's month
		}
		return c.checkCycleWait(l, tally)
	}
	_, end, _ := l.calendarWindow(l.said.At)
	left := end.Sub(l.said.At)
	least := left
	if l.always {
		// It is read only at a held call's first try, and the time that was then waited comes off.
		least = end.Sub(c.answered)
	}
	if l.said.Wait < least-holdSlack || l.said.Wait > left+holdSlack {
		return faultf(wrongWindowEnd, "%v says to wait %v, and has %v to go", l, l.said.Wait, left)
	}
	return nil
}
