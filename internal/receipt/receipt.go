// Package receipt is the record of what an admitted call was charged, which its
// caller brings back to settle it. Any replica can read one, with no rules at hand.
package receipt

import (
	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A Receipt is one call's.
type Receipt struct {
	ID     uint64 // random, and never 0
	Domain string
	// Issuer tells replicas apart, for charges that one made in its own memory.
	Issuer  uint64
	Charges []Charge
	Stamps  []Stamp
}

// A Stamp is what usage history counted for one descriptor on one meter. A settlement has
// nothing else to say whose it is: its buckets may be a group's, or have hashed keys.
type Stamp struct {
	Consumer     string // empty if no record could have its id
	Meter        string
	At           int64 // microseconds since the Unix epoch
	Hits         uint64
	Cost, Weight config.Amount
}

// A Charge is what one bucket of a metered limit was paid, or a place that the call holds.
type Charge struct {
	Key   string
	Meter string // empty for a place
	Kind  string // of call, if the meter learns
	// Rule and Label name the limit in metrics.
	Rule, Label string
	// Limit is as it stood then. It has only the fields that price and count, and Hidden.
	Limit config.Limit

	Hits    uint64
	Cost    config.Amount
	Tokens  int64
	Place   uint64
	Reading backend.Reading // of the bucket after the charge
	// Unpaid is set if the limit was exceeded and let the call through uncharged.
	Unpaid bool
	Mirror bool // it is a further bucket for the limit of the charge before
}

// A Correction is how one line of a settling call changes an earlier charge.
type Correction struct {
	// Receipt and Issuer are the receipt's, or 0 if it gave only a weight.
	Receipt, Issuer uint64
	Meter           string
	Rule            string
	// Weight is the true weight of one hit.
	Weight config.Amount
	// Kind is the kind of call that learns from it, on one line of a settlement.
	Kind []byte
	// Stamps are the receipt's for the meter. PerHit is set if the settlement gave the
	// weight of each hit, and not the call's total.
	Stamps []Stamp
	PerHit bool
	// Repeated is set once the same settlement is found to have come before.
	Repeated bool
}
