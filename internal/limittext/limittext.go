// Package limittext puts limits into words, for the command line and the console.
package limittext

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

// inFlight is the name of a concurrency limit's period.
var inFlight = (&config.Limit{Lease: 1}).PeriodName()

// Rate gives a limit's amount, as "5 dollars per day" or "2 in flight". meter may be empty.
func Rate(amount config.Amount, meter, period string) string {
	text := strings.TrimSpace(amount.String() + " " + meter)
	if period == inFlight {
		return text + " " + period
	}
	return text + " per " + period
}

// Action returns the word that a rule file has for what follows exceeding a limit.
func Action(l *config.Limit) string {
	if l.OnExceeded.Shadow {
		return "shadow"
	}
	return l.OnExceeded.Action.String()
}

// Terms lists a limit's lease, guard and ban, for those that it has.
func Terms(l *config.Limit) (terms []string) {
	if l.Lease > 0 {
		terms = append(terms, "lease "+duration(l.Lease))
	}
	if l.MaxAcceleration > 0 {
		terms = append(terms, "max_acceleration "+strconv.FormatFloat(l.MaxAcceleration, 'f', -1, 64))
	}
	if l.AccelerationRate > 0 {
		terms = append(terms, fmt.Sprintf("max_acceleration %v per %[2]v each %[2]v", l.AccelerationRate, l.AccelerationUnit))
	}
	if ban := l.OnExceeded.Ban; ban != nil {
		text := "ban for " + duration(ban.For) + " after 1 denial"
		if ban.After > 1 {
			text = fmt.Sprintf("ban for %s after %d denials in %s", duration(ban.For), ban.After, duration(ban.Within))
		}
		if ban.Factor > 1 {
			text += fmt.Sprintf(" (x%v each time, up to %s)", ban.Factor, duration(ban.Max))
		}
		terms = append(terms, text)
	}
	return terms
}

// duration writes 10m for 10m0s.
func duration(d time.Duration) string {
	return strings.Replace(strings.Replace(d.String(), "m0s", "m", 1), "h0m", "h", 1)
}

// Roughly gives a time in the largest unit of which it has two, to the nearest one.
func Roughly(seconds int64) string {
	for _, unit := range []struct {
		name    string
		seconds int64
	}{{"days", 86400}, {"hours", 3600}, {"minutes", 60}, {"seconds", 1}} {
		if seconds >= 2*unit.seconds {
			return fmt.Sprintf("%d %s", (seconds+unit.seconds/2)/unit.seconds, unit.name)
		}
	}
	if seconds == 1 {
		return "1 second"
	}
	return "0 seconds"
}
