// Package receipt is the record of what an admitted call was charged, which its caller
// brings back to settle it.
//
// A receipt holds all that a settlement needs, so nothing is stored when one is issued,
// and any replica can read one with no rules at hand. It has a checksum but no signature:
// damage is noticed, and forgery is not. Its size is bounded, so a call with very many
// charges gets a receipt for only the first of them.
package receipt

import (
	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A Receipt lists what one call was charged, and what usage history counted for it.
type Receipt struct {
	ID     uint64 // random, and never 0
	Domain string
	// Issuer tells replicas apart, for charges that one made in its own memory.
	Issuer  uint64
	Charges []Charge
	Stamps  []Stamp
	Terms   []Terms
	Trace   Trace
}

// A Charge is what one bucket of a metered limit was paid, or a place that the call holds.
type Charge struct {
	Key   string // the bucket's
	Meter string // empty for a place
	// Kind is the kind of call, if the meter learns a weight for each kind.
	Kind string
	// Rule and Label name the limit in metrics.
	Rule, Label string
	// Limit is as it was at the time of the call, so a settlement is priced as the charge
	// was. It has only the fields that price and count, and Hidden.
	Limit config.Limit

	Hits uint64
	Cost config.Amount // the rule's
	// Tokens is the charge in the bucket's internal tokens.
	Tokens int64
	// Place tells the call's place from the others, for a limit with max_concurrent.
	Place   uint64
	Reading backend.Reading // of the bucket after the charge
	// Unpaid is set if the limit was exceeded and let the call through uncharged.
	Unpaid bool
	// Mirror is set if this is a further bucket for the limit of the charge before.
	Mirror bool
	// Note is whatever an observer wants back with the settlement. It is the first thing to be
	// left out of a receipt that is full.
	Note []byte
}

// A Correction is how one line of a settling call changes an earlier charge.
type Correction struct {
	// Receipt and Issuer are the receipt's ID and Issuer. They are 0 if the settlement
	// brought no receipt, and gave only a weight.
	Receipt, Issuer uint64
	Meter           string
	Rule            string
	// Weight is the true weight of one hit, rounded down.
	Weight config.Amount
	// Hits is how many hits share the weight of the correction's line. 0 stands for 1.
	Hits uint64
	// Kind is the kind of call that learns from the weight. Only one line of a settlement has it.
	Kind []byte
	// Stamps are those of the receipt that are for the meter.
	Stamps []Stamp
	// PerHit is set if the settlement gave the weight of each hit, and not the call's total.
	PerHit bool
	// Repeated is set once the same settlement is found to have come before.
	Repeated bool
	// Note is that of the charge.
	Note []byte
}
