package config

import (
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Unit of time, numbered as in Envoy's messages.
type Unit uint8

// Months are 30 days and years 365, unless a calendar says otherwise.
//
// The numbers are Envoy's, so they are not in order of length, and 0 is no unit. Other
// packages rely on two things about them: Week is the highest, and the units below Day are
// just those that are shorter than a day.
const (
	Second Unit = iota + 1
	Minute
	Hour
	Day
	Month
	Year
	Week
)

var (
	unitLengths = [...]time.Duration{
		Second: time.Second,
		Minute: time.Minute,
		Hour:   time.Hour,
		Day:    24 * time.Hour,
		Month:  30 * 24 * time.Hour,
		Year:   365 * 24 * time.Hour,
		Week:   7 * 24 * time.Hour,
	}
	unitNames = []string{
		Second: "second",
		Minute: "minute",
		Hour:   "hour",
		Day:    "day",
		Month:  "month",
		Year:   "year",
		Week:   "week",
	}

	// periodUnitNames are the units that a limit's period can have, which is all of them.
	periodUnitNames = namesOf(Second, Minute, Hour, Day, Month, Year, Week)
	// accelerationUnitNames are those that max_acceleration can have.
	accelerationUnitNames = namesOf(Second, Minute, Hour, Day)
)

func namesOf(units ...Unit) (names []string) {
	for _, unit := range units {
		names = append(names, unit.String())
	}
	return names
}

// Duration returns the unit's length, or 0 if it is not a unit.
func (u Unit) Duration() time.Duration {
	if int(u) >= len(unitLengths) {
		return 0
	}
	return unitLengths[u]
}

func (u Unit) String() string { return unitNames[u] }

// canFollowCalendar reports whether the unit is a day or longer. It depends on the order of
// the units.
func (u Unit) canFollowCalendar() bool { return u >= Day }

// MaxPeriod is the longest period of a limit.
const MaxPeriod = 10 * 365 * 24 * time.Hour

// Period returns the nominal length of the limit's period, or its lease.
func (l *Limit) Period() time.Duration {
	// A limit has a unit or a lease and never both, so one of the two terms is zero.
	return l.Unit.Duration()*time.Duration(l.Multiplier) + l.Lease
}

// PeriodName returns the period in words, such as "day" or "15 minutes", or "in flight".
func (l *Limit) PeriodName() string {
	if l.Lease > 0 {
		return "in flight"
	}
	if l.Multiplier == 1 {
		return l.Unit.String()
	}
	return strconv.FormatUint(uint64(l.Multiplier), 10) + " " + l.Unit.String() + "s"
}

// PeriodsPerRequest says how to make a slow limit usable. A limit of half a request a second
// has a bucket that holds half a request, so as written it would deny every call. Package
// descriptors gives it a bucket of one request, and multiplies its amount and its period by
// the number returned here, which keeps the rate.
//
// It returns 0 for a limit that is to be left as written: one that holds a request already,
// is meant to hold none, is on a meter, or has no such multiple.
func (l *Limit) PeriodsPerRequest() int64 {
	if l.Meter != nil || l.Burst <= 0 || l.Burst >= One {
		return 0
	}
	if l.Algorithm == backend.TokenBucket || l.Algorithm == backend.LeakyBucket {
		// These carry a fraction over from one period to the next, so the period can stay.
		return 1
	}
	// A window must come to exactly one request, or its rate would change.
	if One%l.Burst != 0 {
		return 0
	}
	periods := int64(One / l.Burst)
	if periods > int64(MaxPeriod/l.Period()) {
		return 0
	}
	return periods
}

// FitPeriod adjusts the parts of a limit that depend on its period, which a
// call's override may have replaced.
func (o RuleOptions) FitPeriod(l *Limit) {
	isMonthlyWindow := l.Unit == Month && l.Algorithm == backend.FixedWindow
	if !l.Unit.canFollowCalendar() {
		l.Zone = nil
	} else if l.Zone == nil && o.CalendarMonths && isMonthlyWindow {
		l.Zone = time.UTC
	}
	// A period of only a few syncs cannot be estimated well, so it is counted exactly.
	if l.Algorithm == backend.Estimated && l.Period() < accurateSyncsInPeriod*o.SyncInterval {
		l.Algorithm = backend.SlidingWindow
	}
}
