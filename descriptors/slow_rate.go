package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// A limit such as half a request a minute has a bucket too small for one request, and would deny
// them all. What it means is one request every two minutes, and this file restates it so.

// holdingOneRequest returns a limit of the same rate that one request fits in, if l is too
// small for that and can be given one. Otherwise it returns l.
func holdingOneRequest(l *config.Limit) *config.Limit {
	periods := l.PeriodsPerRequest()
	if periods == 0 {
		return l
	}
	fitted := *l
	fitted.Amount = l.Amount * config.Amount(periods)
	fitted.Multiplier = l.Multiplier * uint32(periods)
	fitted.Burst = config.One
	// A bucket that was to start full still does.
	if l.Initial == l.Burst {
		fitted.Initial = config.One
	}
	return &fitted
}

// fittedLimits returns a node's limits, with room for one request if that is what a hit costs.
func (ix *Index) fittedLimits(node *config.Node) []*config.Limit {
	limits := node.Limits
	if node.Cost != config.One || ix.options.RatelimitSyntax {
		return limits
	}
	for i, limit := range node.Limits {
		if fitted := holdingOneRequest(limit); fitted != limit {
			// The node's own list belongs to the rules, which must not change.
			limits = slices.Clone(limits)
			limits[i] = fitted
		}
	}
	return limits
}

// fittedPlanLimit does the same for a plan's limit, once overrides have sized it. Every node
// that applies plans shares its bucket, so it stays as it is if any of them spends fractions.
func (b *Bill) fittedPlanLimit(limit *Limit) *Limit {
	if limit.Burst >= config.One || b.domain.plansSpendFractions || b.index.options.RatelimitSyntax {
		return limit
	}
	if fitted := holdingOneRequest(limit.Limit); fitted != limit.Limit {
		return compileLimit(fitted, neverCount)
	}
	return limit
}
