package descriptors

import "github.com/tollgate-rls/tollgate/internal/receipt"

// SettledTrace returns the trace of the call that a matched bill settles, which is zero if that
// call was not sampled. Only a whole receipt tells, so it reports false if the bill has none.
func (b *Bill) SettledTrace() (trace receipt.Trace, isKnown bool) {
	for i := range b.settlements {
		whole := b.settlements[i].receipt
		if whole == nil {
			continue
		}
		isKnown = true
		if whole.Trace != (receipt.Trace{}) {
			return whole.Trace, true
		}
	}
	return receipt.Trace{}, isKnown
}
