package config

import "github.com/tollgate-rls/tollgate/internal/yamlfile"

var (
	settleSection = newSection("settle", []entry{
		{"body", plain(textsForm), "The field of a JSON response or of an event stream that holds the amount, or several to add up."},
		{"header", plain(textForm), "The response header that holds the amount."},
		{"metadata", plain(textForm), "The dynamic metadata that holds the amount, as NAMESPACE:KEY."},
		{"expr", plain(textForm), "A CEL expression over Envoy's attributes that gives the amount."},
		{"otherwise", plain(amountForm), "What a call is charged if its receipt comes back with no amount. Default: its estimate."},
	})

	settleOrigins = []string{"body", "header", "metadata", "expr"}
)

// readSettlement returns nil if the meter is not said to settle.
func readSettlement(v yamlfile.Value) *Settlement {
	fields, ok := settleSection.read(v)
	if !ok {
		return nil
	}
	settlement := new(Settlement)
	if otherwise := fields.Get("otherwise"); otherwise.Present() {
		settlement.Otherwise = new(readAmount(otherwise, 0))
	}

	origin := chooseOrigin(fields, settleOrigins)
	items := []yamlfile.Value{origin}
	if origin.Name() == "body" {
		items = origin.OneOrMore()
	}
	for _, item := range items {
		if item.Present() {
			settlement.Origins = append(settlement.Origins, Origin{Kind: origin.Name(), Text: readName(item)})
		}
	}
	return settlement
}
