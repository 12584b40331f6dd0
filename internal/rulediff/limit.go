package rulediff

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A Limit is a limit as one rule or plan applies it.
type Limit struct {
	*config.Limit
	Terms
	// Shared is set if several values count in one bucket, by share_threshold.
	Shared bool
	// Keys name the buckets that count a sample caller, and GroupKey its group's.
	Keys     []string
	GroupKey string
	// Heritage, if set, is the key of a bucket whose usage the limit takes over, if that
	// was counted at the same amount.
	Heritage string
}

// Terms are what a rule says about all of its limits.
type Terms struct {
	Cost          config.Amount
	Shadow, Quota bool
}

// TermsOf returns a node's terms, or a plan's for nil.
func TermsOf(n *config.Node) Terms {
	if n == nil {
		return Terms{Cost: config.One}
	}
	return Terms{n.Cost, n.Shadow, n.Quota}
}

func (l *Limit) sharesBucketWith(other *Limit) bool {
	return slices.ContainsFunc(l.Keys, func(key string) bool { return slices.Contains(other.Keys, key) })
}

func restartOf(before, after *Limit) Restart {
	switch {
	case before.Unlimited || after.Unlimited || before.Amount == 0 || after.Amount == 0: // nothing is counted
		return ""
	case after.sharesBucketWith(before), slices.Contains(before.Keys, after.Heritage) && before.Burst == after.Burst:
		if before.GroupKey != after.GroupKey {
			return Groups
		}
		return ""
	case after.GroupKey != "":
		return Consumers
	}
	return Callers
}

func meterName(l *config.Limit) string {
	if l.Meter == nil {
		return ""
	}
	return l.Meter.Name
}

func direction(before, after *Limit) Kind {
	if before.Unlimited || after.Unlimited {
		return directionOf([]float64{oneIf(before.Unlimited)}, []float64{oneIf(after.Unlimited)})
	}
	if meterName(before.Limit) != meterName(after.Limit) || (before.Lease > 0) != (after.Lease > 0) {
		return Differs // they count different things
	}
	if !slices.Equal(before.undirected(), after.undirected()) {
		return Differs
	}
	return directionOf(before.leniency(), after.leniency())
}

// directionOf compares lists of measures, each of which is higher if more calls pass.
func directionOf(before, after []float64) Kind {
	const rounding = 1 + 1e-14
	var tighter, looser bool
	for i := range before {
		tighter, looser = tighter || after[i]*rounding < before[i], looser || before[i]*rounding < after[i]
	}
	switch {
	case tighter == looser:
		return Differs
	case tighter:
		return Tightens
	}
	return Loosens
}

func (l *Limit) leniency() []float64 {
	hits := func(units config.Amount) float64 {
		if units == 0 {
			return 0
		}
		return float64(units) / float64(l.Cost)
	}
	bound := func(most float64) float64 {
		if most == 0 {
			return math.Inf(1)
		}
		return most
	}
	action := float64(l.OnExceeded.Action)
	if l.Shadow || l.OnExceeded.Shadow {
		action = math.Inf(1)
	}
	rate, burst, initial := hits(l.Amount)/l.Period().Seconds(), hits(l.Burst), hits(l.Initial)
	if l.Lease > 0 {
		rate, burst, initial = 0, l.Amount.Float(), l.Amount.Float() // a place does not depend on cost
	}
	acceleration, growth := math.Inf(1), math.Inf(1)
	if l.AccelerationRate > 0 {
		acceleration = hits(l.AccelerationRate) / math.Pow(l.AccelerationUnit.Duration().Seconds(), 2)
	}
	if l.MaxGrowth != nil {
		growth = l.MaxGrowth.Factor
	}
	// Any action that allows is more lenient than the longest delay.
	delay := l.OnExceeded.MaxDelay.Seconds()
	if action > float64(config.Delay) {
		delay = math.Inf(1)
	}
	return append(banLeniency(l.OnExceeded.Ban), rate, burst, initial, action, delay, acceleration, growth, 1/l.Lease.Seconds(),
		bound(l.MaxWeight.Float()), bound(l.MaxAcceleration), oneIf(l.Quota), oneIf(!l.Always))
}

func banLeniency(ban *bans.Policy) []float64 {
	if ban == nil {
		return slices.Repeat([]float64{math.Inf(1)}, 5)
	}
	span := 1 / ban.Within.Seconds()
	if ban.After == 1 {
		span = 0 // any span holds one denial
	}
	return []float64{float64(ban.After), span, 1 / ban.For.Seconds(), 1 / ban.Factor, 1 / ban.Max.Seconds()}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// describe gives the limit's rate, and those of its settings that the other lacks.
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

// settings lists, in the words of rule files, those that are not the default.
func (l *Limit) settings() []string {
	settings := l.Terms.settings()
	add := func(given bool, text string) {
		if given {
			settings = append(settings, text)
		}
	}
	add(l.Burst != l.Amount, "burst "+l.Burst.String())
	add(l.Initial != l.Burst, "initial "+l.Initial.String())
	settings = append(settings, l.undirected()...)
	add(l.Always, "charge always")
	add(l.Hidden, "hidden")
	add(l.MaxWeight > 0, "max_weight "+l.MaxWeight.String())
	add(l.MaxGrowth != nil, "max_growth")
	add(l.OnExceeded.Action != config.Deny || l.OnExceeded.Shadow, "action "+Action(l.Limit))
	add(l.OnExceeded.MaxDelay > 0, "max_delay "+l.OnExceeded.MaxDelay.String())
	add(l.OnExceeded.Class != "", "class "+l.OnExceeded.Class)
	return append(settings, Clauses(l.Limit)...)
}

// undirected lists the settings that let more of some traffic pass, and less of other.
func (l *Limit) undirected() (settings []string) {
	add := func(given bool, text string) {
		if given {
			settings = append(settings, text)
		}
	}
	add(l.Algorithm != 0 && l.Lease == 0, config.AlgorithmName(l.Algorithm))
	add(l.Stepped, "refill interval")
	add(l.Zone != nil, "calendar "+l.Zone.String())
	add(l.Per != nil, "per ["+strings.Join(l.Per, ", ")+"]")
	add(l.Replaces != nil, "replaces ["+strings.Join(l.Replaces, ", ")+"]")
	add(l.Shared, "share_threshold")
	return settings
}

func (t Terms) settings() (settings []string) {
	if t.Cost != config.One {
		settings = append(settings, "cost "+t.Cost.String())
	}
	if t.Shadow {
		settings = append(settings, "shadow_mode")
	}
	if t.Quota {
		settings = append(settings, "quota_mode")
	}
	return settings
}

func (t Terms) leniency() []float64 {
	return []float64{1 / t.Cost.Float(), oneIf(t.Shadow), oneIf(t.Quota)}
}
