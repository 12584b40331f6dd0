package descriptors

import (
	"github.com/tollgate-rls/tollgate/backend"
)

// onePlace is what a call takes from a limit on requests in flight, or gives back to it.
const onePlace = 1

// charge says what a line asks of its bucket, unless the line is a correction.
func (b *Bill) charge(i int) {
	line := &b.Lines[i]
	limit := line.Limit
	r := &b.Requests[i]

	// A price is a share of the limit, so a limit of 0 has none. A counter needs no price: it
	// counts hits as they are, and its store finds them over a capacity of 0.
	hasNoPrice := limit.Amount == 0 && !limit.isCounter()
	refund := b.descriptorOf(line).Refund

	switch {
	case line.OnlyLooks, hasNoPrice && (refund || b.IsReport(line.Item)):
		skipRequest(r)
	case refund:
		// This comes before the refusals, since nothing is a reason not to give tokens back.
		r.Op = backend.Refund
		r.Cost = limit.refundTokens(line.Hits, line.Cost, line.weight())
	case hasNoPrice:
		b.Refuse(i, ZeroLimit)
	case line.Refusal != "":
		b.Refuse(i, line.Refusal)
	case limit.countsPlaces():
		r.Op = backend.Take
		r.Cost = onePlace
		if line.Hits == 0 {
			r.Op = backend.Probe
		}
	case limit.isGuard() && line.Hits == 0:
		// The call offers nothing, so it asks only whether the guard has already tripped.
		r.Op = backend.Probe
	case line.Hits > 0 || b.index.options.ProbeAtLimit:
		// Under ProbeAtLimit a call without hits is a charge of nothing, which still fits
		// when the limit has been reached exactly.
		r.Op = backend.Take
		r.Cost = limit.tokens(line.Hits, line.Cost, line.weight())
	default:
		// A call without hits asks whether anything is left.
		r.Op = backend.Probe
		r.Cost = limit.probeTokens(line.Cost, line.weight())
	}
	b.allowDebt(line, r)
}

// Refuse makes a line deny without touching its bucket.
func (b *Bill) Refuse(line int, reason Refusal) {
	b.Lines[line].Refusal = reason
	refuseRequest(&b.Requests[line])
}

// Every line has a request, even if its bucket must not change. Such a request is a
// backend.Peek, and these three functions are the three things that a Peek can mean.

// refuseRequest asks for more than any bucket holds. The store then denies the line as it would
// any other, and so leaves the rest of the call uncharged.
func refuseRequest(r *backend.Request) {
	r.Op = backend.Peek
	r.Cost = backend.MaxTokens
}

// skipRequest leaves a line out of the decision: it asks for nothing, and cannot deny the call.
func skipRequest(r *backend.Request) {
	r.Op = backend.Peek
	r.Cost = 0
	r.Advisory = true
}

// onlyLook asks for the bucket's level, and for no tokens.
func onlyLook(r *backend.Request) {
	r.Op = backend.Peek
	r.Cost = 0
}
