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
// meter at 0, and takes the call out of usage history. Limits on requests keep the call, since no
// receipt lists them.
//
// The text is a Decision's IssuedReceipt. Undo waits for the store, and should be called only
// once for an answer, since a repeat is not always recognised in an outage.
func (decider *Decider) Undo(text string, fate Fate) {
	issued, err := receipt.Decode(text)
	if err != nil || decider.Rules() == nil {
		// The answer had no receipt, or none that this replica could have issued.
		return
	}
	settlements := freePlaces(issued)
	if fate == NotForwarded {
		settlements = settleAtNothing(text, issued)
	}
	if len(settlements) == 0 {
		return
	}

	// This is the call that Envoy would have made, and it takes the same path.
	d := Acquire()
	d.restart(decider.Clock.Now())
	d.Undoes = true
	if fate == NotForwarded {
		d.Unserved = issued.Stamps
	}
	d.Call = descriptors.Call{Domain: issued.Domain, Descriptors: settlements}
	decider.Finish(context.Background(), d)
	d.Release()
}

// UndoIfGone is for a transport that knows of its caller only by a context, and has yet to send
// the answer. A context does not tell a hang-up from a lost connection, so estimates stand.
func (decider *Decider) UndoIfGone(ctx context.Context, d *Decision) {
	if len(d.receipts.issued) > 0 && ctx.Err() != nil {
		decider.Undo(d.IssuedReceipt(), MaybeForwarded)
	}
}

// freePlaces returns the descriptor that frees a receipt's places, if it has any. It brings nothing
// but those, since a meter whose receipt comes back with no amount may be charged for that.
func freePlaces(issued *receipt.Receipt) []descriptors.Descriptor {
	places := receipt.Receipt{ID: issued.ID, Domain: issued.Domain, Issuer: issued.Issuer}
	for _, charge := range issued.Charges {
		if charge.Place != 0 {
			places.Charges = append(places.Charges, charge)
		}
	}
	if places.Charges == nil {
		return nil
	}
	text, _ := places.Encode()
	return []descriptors.Descriptor{settlementOf(text, "")}
}

// settleAtNothing returns the descriptors that free a receipt's places, and settle each meter at 0.
func settleAtNothing(text string, issued *receipt.Receipt) []descriptors.Descriptor {
	var meters []string
	for i := range issued.Charges {
		meters = append(meters, issued.Charges[i].Meter)
	}
	for i := range issued.Stamps {
		meters = append(meters, issued.Stamps[i].Meter)
	}
	for i := range issued.Terms {
		meters = append(meters, issued.Terms[i].Meter)
	}
	slices.Sort(meters)

	var settlements []descriptors.Descriptor
	for _, meter := range slices.Compact(meters) {
		// A meter with prices follows from its parts.
		if terms := issued.TermsOf(meter); terms == nil || terms.Parts == nil {
			settlements = append(settlements, settlementOf(text, meter))
		}
	}
	return settlements
}

// settlementOf returns a descriptor that settles a meter at 0. If meter is "", as that of a place
// and of the call's own stamp is, it only frees the places.
func settlementOf(text, meter string) descriptors.Descriptor {
	entries := []descriptors.Entry{{Key: "tollgate.receipt", Value: text}}
	if meter != "" {
		entries = append(entries, descriptors.Entry{Key: "meter", Value: meter})
	}
	return descriptors.Descriptor{Entries: entries, HasHits: true, Hits: 0}
}
