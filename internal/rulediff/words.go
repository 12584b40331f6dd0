package rulediff

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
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

// Clauses lists a limit's lease, guard and ban, for those that it has.
func Clauses(l *config.Limit) (terms []string) {
	if l.Lease > 0 {
		terms = append(terms, "lease "+usertext.Duration(l.Lease))
	}
	if l.MaxAcceleration > 0 {
		terms = append(terms, "max_acceleration "+strconv.FormatFloat(l.MaxAcceleration, 'f', -1, 64))
	}
	if l.AccelerationRate > 0 {
		terms = append(terms, fmt.Sprintf("max_acceleration %v per %[2]v each %[2]v", l.AccelerationRate, l.AccelerationUnit))
	}
	if ban := l.OnExceeded.Ban; ban != nil {
		text := "ban for " + usertext.Duration(ban.For) + " after 1 denial"
		if ban.After > 1 {
			text = fmt.Sprintf("ban for %s after %d denials in %s", usertext.Duration(ban.For), ban.After, usertext.Duration(ban.Within))
		}
		if ban.Factor > 1 {
			text += fmt.Sprintf(" (x%v each time, up to %s)", ban.Factor, usertext.Duration(ban.Max))
		}
		terms = append(terms, text)
	}
	return terms
}
