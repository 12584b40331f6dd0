package usertext

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

// leadingDays captures the sign, the days and the rest of a duration such as 1d12h.
var leadingDays = regexp.MustCompile(`^([+-]?)([\d.]+)d([\d.].*)?$`)

// ParseDuration reads what time.ParseDuration does, and also days before that: 7d, 1.5d or
// 1d12h. A day is 24 hours, whatever the calendar says.
func ParseDuration(text string) (time.Duration, error) {
	const hoursInDay = 24
	parts := leadingDays.FindStringSubmatch(text)
	if parts == nil {
		return time.ParseDuration(text)
	}
	// The days are read as hours and then multiplied, so that a fraction stays exact.
	asHours, daysErr := time.ParseDuration(parts[2] + "h")
	// With 0s before it, the rest parses even if it is empty.
	rest, restErr := time.ParseDuration("0s" + parts[3])
	if daysErr != nil || restErr != nil || asHours > (math.MaxInt64-rest)/hoursInDay {
		return 0, fmt.Errorf("invalid duration %q", text)
	}
	duration := asHours*hoursInDay + rest
	if parts[1] == "-" {
		return -duration, nil
	}
	return duration, nil
}

// Duration writes a duration exactly, without the zeros at its end: 10m for 10m0s, and
// 1h for 1h0m0s. time.ParseDuration can read the result.
func Duration(d time.Duration) string {
	text := strings.Replace(d.String(), "m0s", "m", 1)
	return strings.Replace(text, "h0m", "h", 1)
}

// roughUnits are the units that Roughly chooses from, with the largest first.
var roughUnits = []struct {
	name    string
	seconds int64
}{
	{name: "days", seconds: 24 * 60 * 60},
	{name: "hours", seconds: 60 * 60},
	{name: "minutes", seconds: 60},
	{name: "seconds", seconds: 1},
}

// Roughly gives a time in the largest unit of which it has two, to the nearest one. So an
// hour and a half is "90 minutes". A negative time is "0 seconds".
func Roughly(seconds int64) string {
	for _, unit := range roughUnits {
		if seconds >= 2*unit.seconds {
			nearest := (seconds + unit.seconds/2) / unit.seconds
			return fmt.Sprintf("%d %s", nearest, unit.name)
		}
	}
	if seconds == 1 {
		return "1 second"
	}
	return "0 seconds"
}
