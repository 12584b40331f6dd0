package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// override returns the limit that a call brings to stand in for a rule's own rates. The call
// gives only an amount and a period, and all else comes from the rule, which may be nil.
func (ix *Index) override(rule *Rule, o *Override) *Limit {
	basis := ix.overrideBasis(rule)
	cost := config.One
	if rule != nil {
		cost = rule.Cost
	}

	source := *basis
	source.Amount = config.Amount(o.Amount) * config.One
	source.Burst = source.Amount
	source.Initial = initialAt(basis, source.Amount)
	source.Unit = config.Unit(o.Unit)
	source.Multiplier = max(o.Multiplier, 1)
	source.Replaces = nil

	// FitPeriod makes a limit exact if its period is too short to estimate well. But a rule that
	// is estimated over a period no longer than this one has accepted that error.
	ix.options.FitPeriod(&source)
	isEstimatedRule := basis.Algorithm == backend.Estimated && basis.Unit != 0
	if isEstimatedRule && source.Period() >= basis.Period() {
		source.Algorithm = backend.Estimated
	}

	limit := compileLimit(&source, ix.mayCount(cost))
	if ix.hasTrialOnKeyOf(rule, limit) {
		limit = compileLimit(&source, neverCount)
		limit.keyEnd += overrideSuffix
	}
	limit.Label = "override"
	limit.overridden = true
	limit.attachGuard() // under its final key and label
	return limit
}

// initialAt returns what a new bucket holds when a call gives a limit another amount. A limit's
// initial grows in proportion to a higher amount. It does not shrink with a lower one, or a
// new caller could be left with less than one request.
func initialAt(basis *config.Limit, amount config.Amount) config.Amount {
	startsFull := basis.Initial >= basis.Burst
	if startsFull || basis.Amount == 0 {
		return amount
	}
	scaled, _, _ := fine.MulAddDiv(uint64(basis.Initial), uint64(amount), 0, uint64(basis.Amount))
	initial := max(scaled, uint64(basis.Initial))
	return config.Amount(min(initial, uint64(amount)))
}

// overrideBasis returns the limit that an override is enforced as: the first of the rule's
// rates that denies, or else its first rate, or else the defaults. It is never a trial.
func (ix *Index) overrideBasis(rule *Rule) *config.Limit {
	if rule == nil {
		return ix.defaults
	}
	isLiveRate := func(l *config.Limit) bool { return isRate(l) && !ix.isTrial(l, rule, Nobody) }
	i := slices.IndexFunc(rule.Limits, func(l *config.Limit) bool { return isLiveRate(l) && denies(l) })
	if i < 0 {
		i = slices.IndexFunc(rule.Limits, isLiveRate)
	}
	if i < 0 {
		return ix.defaults
	}
	return rule.Limits[i]
}

// isRate reports whether an override can stand in for a limit, and be enforced as it is.
func isRate(l *config.Limit) bool {
	return !l.Unlimited && l.Algorithm != backend.Concurrent
}

// defaultLimit returns a limit that has the settings' defaults, and as yet no amount or period.
func defaultLimit(options config.RuleOptions) *config.Limit {
	return &config.Limit{
		Algorithm:    options.Algorithm,
		Always:       options.Always,
		Overdraws:    options.Overdraws,
		OnStoreError: options.OnStoreError,
		Capacity:     backend.MaxCapacity,
	}
}
