package rulediff

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// inFlight is what config.Limit.PeriodName returns for a limit on requests in flight.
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

// Clauses lists a limit's lease, guard, thresholds and ban, for those that it has.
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
	if l.NotifyAt != nil {
		terms = append(terms, describeThresholds(l.NotifyAt))
	}
	if ban := l.OnExceeded.Ban; ban != nil {
		terms = append(terms, describeBan(ban))
	}
	return terms
}

func describeThresholds(percentages []config.Amount) string {
	shares := make([]string, len(percentages))
	for i, percentage := range percentages {
		shares[i] = percentage.String() + "%"
	}
	return "notify_at [" + strings.Join(shares, ", ") + "]"
}

func describeBan(ban *bans.Policy) string {
	text := "ban for " + usertext.Duration(ban.For)
	if ban.After > 1 {
		text += fmt.Sprintf(" after %d denials in %s", ban.After, usertext.Duration(ban.Within))
	} else {
		text += " after 1 denial"
	}
	if ban.Factor > 1 {
		text += fmt.Sprintf(" (x%v each time, up to %s)", ban.Factor, usertext.Duration(ban.Max))
	}
	return text
}

// describe gives the limit's rate, and those of its settings that the other lacks. If other
// is nil, it gives them all.
func (l *Limit) describe(other *Limit) string {
	text := "unlimited"
	if !l.Unlimited {
		text = Rate(l.Amount, meterName(l.Limit), l.PeriodName())
	}
	if l.Name != "" {
		text = strconv.Quote(l.Name) + " " + text
	}
	settings := l.settings()
	if other != nil {
		shared := other.settings()
		settings = slices.DeleteFunc(settings, func(s string) bool { return slices.Contains(shared, s) })
	}
	return strings.Join(append([]string{text}, settings...), ", ")
}

// A settingList holds settings in the words of rule files.
type settingList []string

func (s *settingList) addIf(given bool, text string) {
	if given {
		*s = append(*s, text)
	}
}

// settings lists those that are not the default.
func (l *Limit) settings() settingList {
	list := l.Terms.settings()
	list.addIf(l.Burst != l.Amount, "burst "+l.Burst.String())
	list.addIf(l.Initial != l.Burst, "initial "+l.Initial.String())
	list = append(list, l.undirectedSettings()...)
	list.addIf(l.Always, "charge always")
	list.addIf(l.Hidden, "hidden")
	list.addIf(l.MaxWeight > 0, "max_weight "+l.MaxWeight.String())
	list.addIf(l.MaxGrowth != nil, "max_growth")
	list.addIf(l.OnExceeded.Action != config.Deny || l.OnExceeded.Shadow, "action "+Action(l.Limit))
	list.addIf(l.OnExceeded.MaxDelay > 0, "max_delay "+l.OnExceeded.MaxDelay.String())
	list.addIf(l.OnExceeded.Class != "", "class "+l.OnExceeded.Class)
	return append(list, Clauses(l.Limit)...)
}

// undirectedSettings lists those that neither tighten nor loosen a limit, since they let
// more of some traffic pass and less of other.
func (l *Limit) undirectedSettings() (list settingList) {
	// A limit on requests in flight has no choice of algorithm.
	list.addIf(l.Algorithm != backend.TokenBucket && l.Lease == 0, config.AlgorithmName(l.Algorithm))
	list.addIf(l.Stepped, "refill interval")
	list.addIf(l.Zone != nil, "calendar "+l.Zone.String())
	list.addIf(l.Per != nil, "per ["+strings.Join(l.Per, ", ")+"]")
	list.addIf(l.Replaces != nil, "replaces ["+strings.Join(l.Replaces, ", ")+"]")
	list.addIf(l.Shared, "share_threshold")
	return list
}

func (t Terms) settings() (list settingList) {
	if t.Cost != config.One {
		list = append(list, "cost "+t.Cost.String())
	}
	list.addIf(t.Shadow, "shadow_mode")
	list.addIf(t.Quota, "quota_mode")
	list.addIf(t.reports != "", "reports "+t.reports)
	return list
}
