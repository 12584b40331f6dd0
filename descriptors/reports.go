package descriptors

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// Some gateways probe before a request and charge after it, and cannot return a receipt. A rule
// with reports takes their hits for amounts of one meter. Only the limits on that meter apply
// to it, and those on meters that are priced by it. A charge tells of what has happened, so it
// lands whatever it overdraws, and nothing refuses or holds it.

// IsReport reports whether a descriptor charges a rule with reports. A probe does not, nor a refund.
func (b *Bill) IsReport(item int) bool {
	d := &b.call.Descriptors[item]
	return b.Items[item].reported() != nil && !d.Refund && b.call.HitsOf(d) > 0
}

// reported returns the meter that the item's hits are amounts of, or nil.
func (item *Item) reported() *config.Meter {
	if item.Rule == nil {
		return nil
	}
	return item.Rule.Reports
}

// weightOfReport returns what one reported unit weighs on a meter, which may be nil. It reports
// false if the meter has nothing to do with those units.
func (b *Bill) weightOfReport(reported, m *config.Meter) (fine.Weight, bool) {
	one := fine.Of(config.One)
	if m == reported {
		return one, true
	}
	if m == nil || m.Prices == nil {
		return fine.Weight{}, false
	}
	price := b.priceOf(b.domain.meters[m])
	if price == nil {
		return fine.Weight{}, false
	}
	for _, part := range price.Of {
		if part.Meter == reported {
			return one.PricedAt(part.Amount, uint64(price.Per)), true
		}
	}
	return fine.Weight{}, false
}
