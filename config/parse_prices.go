package config

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// maxPriceParts bounds the meters that one price is made of, since a receipt lists them all.
const maxPriceParts = 8

var priceSection = newSection("a price", []entry{
	{"match", mapOf(plain(textForm)), "Entries that the call must hold. Values may hold *."},
	{"per", plain(wholeForm), "How many units each price is for, such as 1000000. Default 1."},
	{"of", needed(mapOf(plain(amountForm))), "The price of each meter that this one is made of."},
})

// A priceList is a meter's prices as written. They are read once every meter of the domain
// is known, since a price may name a meter that comes after it.
type priceList struct {
	meter      *Meter
	prices     yamlfile.Value
	hasDefault bool
}

// notePrices keeps a meter's prices, if it has any, for readPrices.
func (s *scope) notePrices(m *Meter, fields yamlfile.Fields) {
	prices := fields.Get("prices")
	if !prices.Present() {
		return
	}
	forbid(fields, "cannot go with prices; the meters that are priced have their own", "weights", "learn", "settle")
	hasDefault := fields.Get("default").Present()
	if !hasDefault {
		// One unit of money is no likely guess at what a call costs.
		m.Default = 0
	}
	s.priceLists = append(s.priceLists, priceList{meter: m, prices: prices, hasDefault: hasDefault})
}

func (s *scope) readPrices() {
	for _, list := range s.priceLists {
		items := list.prices.List()
		if len(items) == 0 {
			list.prices.Faultf("prices must list at least one, such as {per: 1000000, of: {tokens: 2.50}}")
			continue
		}
		var matches []Weight
		for _, item := range items {
			price := s.readPrice(item)
			list.meter.Prices = append(list.meter.Prices, price)
			matches = append(matches, Weight{Match: price.Match})
		}
		warnOfHiddenWeights(matches, items, "price")

		hasCatchAll := slices.ContainsFunc(list.meter.Prices, func(p Price) bool { return p.Match == nil })
		if !hasCatchAll && !list.hasDefault {
			list.prices.Warnf("a call can match no price of the meter %q, and would then cost nothing; "+
				"end the list with a price that has no match", list.meter.Name)
		}
	}
}

func (s *scope) readPrice(v yamlfile.Value) (price Price) {
	const mostPer = 1_000_000_000_000
	fields, ok := priceSection.read(v)
	// An item that is no map has been reported. An empty one goes on, to lack its prices.
	if !ok && v.Present() {
		return price
	}
	price.Match = readConditions(fields.Get("match"))
	price.Per = readWhole(fields.Get("per"), 1, mostPer)

	of := priceSection.require(v, fields, "of")
	parts, isMap := of.Map()
	if isMap && (len(parts) == 0 || len(parts) > maxPriceParts) {
		of.Faultf("of must give the price of 1 to %d meters, such as {tokens: 2.50}", maxPriceParts)
	}
	for _, part := range parts {
		meter := lookUp(part.Key, "meter", s.Meters)
		if meter == nil {
			continue
		}
		if slices.ContainsFunc(s.priceLists, func(l priceList) bool { return l.meter == meter }) {
			part.Key.Faultf("the meter %q has prices itself, so it cannot be priced; name the meters that it is made of", meter.Name)
			continue
		}
		if !part.Value.Present() {
			part.Key.Faultf("the meter %q needs its price here", meter.Name)
		}
		price.Of = append(price.Of, PricePart{Meter: meter, Amount: readAmount(part.Value, 0)})
	}
	// The order in which they are written means nothing.
	slices.SortFunc(price.Of, func(a, b PricePart) int { return strings.Compare(a.Meter.Name, b.Meter.Name) })
	return price
}
