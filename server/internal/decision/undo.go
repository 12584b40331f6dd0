package decision

import (
	"context"
	"slices"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// A Fate is what is known of a request whose answer was never used.
type Fate uint8

const (
	// MaybeForwarded is for any doubt. After its own timeout, or the loss of its connection,
	// Envoy may let a request through.
	MaybeForwarded Fate = iota
	// NotForwarded is for a request that certainly never reached the upstream.
	NotForwarded
)

// Undo settles an answer that its caller never used, and whose receipt will therefore never
// come back. It frees the call's places. If the request was not forwarded, it also settles each
// meter at 0. Limits on requests keep the call, since no receipt lists them.
//
// The text is a Decision's IssuedReceipt. Undo waits for the store, and should be called only
// once for an answer, since a repeat is not always recognised in an outage.
func (decider *Decider) Undo(text string, fate Fate) {
	issued, err := receipt.Decode(text)
	if err != nil || decider.Rules() == nil {
		// The answer had no receipt, or none that this replica could have issued.
		return
	}
	settlements := settlementsToUndo(text, issued, fate)
	if len(settlements) == 0 {
		return
	}

	// This is the call that Envoy would have made, and it takes the same path.
	d := Acquire()
	d.restart(decider.Clock.Now())
	d.Undoes = true
	d.Call = descriptors.Call{Domain: issued.Domain, Descriptors: settlements}
	decider.Finish(context.Background(), d)
	d.Release()
}

// UndoIfGone is for a transport that knows of its caller only by a context, and has yet to send
// the answer. A context does not tell a hang-up from a lost connection, so estimates stand.
func (decider *Decider) UndoIfGone(ctx context.Context, d *Decision) {
	if d.IssuedReceipt != "" && ctx.Err() != nil {
		decider.Undo(d.IssuedReceipt, MaybeForwarded)
	}
}

// settlementsToUndo returns a descriptor that frees any places, and one for each meter to settle.
func settlementsToUndo(text string, issued *receipt.Receipt, fate Fate) (settlements []descriptors.Descriptor) {
	// A place's meter is "".
	var meters []string
	for i := range issued.Charges {
		meter := issued.Charges[i].Meter
		isUndone := meter == "" || fate == NotForwarded
		if isUndone && !slices.Contains(meters, meter) {
			meters = append(meters, meter)
		}
	}
	for _, meter := range meters {
		entries := []descriptors.Entry{{Key: "tollgate.receipt", Value: text}}
		if meter != "" {
			entries = append(entries, descriptors.Entry{Key: "meter", Value: meter})
		}
		settlements = append(settlements, descriptors.Descriptor{Entries: entries, HasHits: true, Hits: 0})
	}
	return settlements
}
