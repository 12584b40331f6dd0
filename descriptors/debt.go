package descriptors

import "github.com/tollgate-rls/tollgate/backend"

// A token or leaky bucket carries usage that was far more than it holds as a debt. A request's
// Cost stops at backend.MaxTokens, so the rest of such a price goes beside it, as its Excess.

// carriesDebt reports whether the limit regains an overdraft at its rate. A window forgets
// one when it ends, however deep.
func (l *Limit) carriesDebt() bool {
	return l.shape.Algorithm == backend.TokenBucket || l.shape.Algorithm == backend.LeakyBucket
}

// deepestDebt returns the most tokens that the limit's bucket records.
func (l *Limit) deepestDebt() int64 { return backend.MaxBucketsUsed * l.shape.Capacity }

// excessOf returns how much more a line costs than the tokens at which its price has stopped.
func (line *Line) excessOf(tokens int64) int64 {
	if tokens < backend.MaxTokens || !line.Limit.carriesDebt() {
		return 0
	}
	// In tokens this much coarser, a price stops only at the deepest debt.
	const coarseness = backend.MaxBucketsUsed * backend.MaxCapacity / backend.MaxTokens
	coarse := *line.Limit
	coarse.shape.Capacity /= coarseness
	return max(coarse.tokens(line.Hits, line.Cost, line.weight())*coarseness-tokens, 0)
}

// setWholeCost divides some tokens between a request's Cost and its Excess.
func setWholeCost(r *backend.Request, tokens int64) {
	r.Cost = min(tokens, backend.MaxTokens)
	r.Excess = tokens - r.Cost
}

// allowDebt lets a request that has been priced count for more than a bucketful past its limit.
func (b *Bill) allowDebt(line *Line, r *backend.Request) {
	if !line.Limit.carriesDebt() {
		return
	}
	if r.Op == backend.Refund {
		r.Excess = line.excessOf(r.Cost)
	}
	// Only a settling call and a report are known to have been served. Any other that
	// charge: always charges may have been denied, and then used nothing.
	if r.Op == backend.Take && (b.Settles || b.IsReport(line.Item)) {
		r.Excess = line.excessOf(r.Cost)
		r.Overdraft = line.Limit.deepestDebt()
	}
}
