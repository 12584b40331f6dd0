package receipt

import (
	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// Earlier releases settle a meter's stamps only along with one of its charges. So where usage
// history counts a meter that no bucket was charged for, the text gets a charge that was not
// paid, which they leave alone. Encode adds these placeholders, and Decode drops them.

// placeholderKey names no bucket. Earlier releases take it for a hashed key, which they accept
// in any domain.
const placeholderKey = "{#}"

// withPlaceholders returns the receipt's charges, and one for each meter that has only stamps.
func (e *Encoder) withPlaceholders(r *Receipt) []Charge {
	charges := r.Charges
	for i := range r.Stamps {
		meter := r.Stamps[i].Meter
		if meter != "" && !hasChargeOn(charges, meter) {
			// The receipt's own list is left as it is.
			e.chargeList = append(e.chargeList[:0], charges...)
			e.chargeList = append(e.chargeList, placeholderFor(meter))
			charges = e.chargeList
		}
	}
	return charges
}

func hasChargeOn(charges []Charge, meter string) bool {
	for i := range charges {
		if charges[i].Meter == meter {
			return true
		}
	}
	return false
}

func placeholderFor(meter string) Charge {
	return Charge{
		Key:    placeholderKey,
		Meter:  meter,
		Unpaid: true,
		Limit: config.Limit{
			Unit:         config.Second,
			Multiplier:   1,
			Amount:       1,
			Burst:        1,
			Initial:      1,
			Capacity:     backend.MaxCapacity,
			OnStoreError: backend.FailAllow,
			Hidden:       true,
		},
	}
}
