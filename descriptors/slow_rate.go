package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// holdingOneRequest returns a limit of the same rate that one request fits in, if l is too
// small for that and can be given one. Otherwise it returns l.
func holdingOneRequest(l *config.Limit) *config.Limit {
	periods := l.PeriodsPerRequest()
	if periods == 0 {
		return l
	}
	fitted := *l
	fitted.Amount, fitted.Multiplier, fitted.Burst = l.Amount*config.Amount(periods), l.Multiplier*uint32(periods), config.One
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
		return compileLimit(fitted, false)
	}
	return limit
}
