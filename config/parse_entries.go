package config

import (
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

var (
	entrySection = newSection("an entry", []entry{
		{"header", plain(textForm), "The request header that holds the value."},
		{"jwt_claim", plain(textForm), "The claim of a verified JWT that holds the value."},
		{"query", plain(textForm), "The query parameter that holds the value."},
		{"metadata", plain(textForm), "The dynamic metadata that holds the value, as NAMESPACE:KEY."},
		{"address", form{kind: boolOrSectionForm, section: addressSection.name}, "The client's address."},
		{"expr", plain(textForm), "A CEL expression over Envoy's attributes, such as request.url_path."},
		{"body", plain(textForm), "The field of a JSON request that holds the value."},
		{"missing", plain(textForm), "The value for a request that lacks the entry."},
		{"optional", plain(boolForm), "A request that lacks the entry escapes the limits that need it."},
	})
	addressSection = newSection("address", []entry{
		{"v6_prefix", plain(wholeForm), "How many bits of an IPv6 address count."},
	})

	entryOrigins = []string{"header", "jwt_claim", "query", "metadata", "address", "expr", "body"}
)

func readEntry(v yamlfile.Value) *Entry {
	fields, ok := entrySection.read(v)
	e := &Entry{
		Missing:  readName(fields.Get("missing")),
		Optional: fields.Get("optional").Bool(),
	}
	if e.Optional {
		forbid(fields, "cannot go with optional", "missing")
	}

	origin := chooseOrigin(fields, entryOrigins)
	switch {
	case origin.Name() == "address":
		e.Origin = Origin{Kind: "address"}
		e.V6Prefix = readV6Prefix(origin)
	case origin.Present():
		e.Origin = Origin{Kind: origin.Name(), Text: readName(origin)}
	case ok || !v.Present():
		v.Faultf("the entry %q needs one of %s", v.Name(), strings.Join(entryOrigins, ", "))
	}
	return e
}

// chooseOrigin returns the value of the one of some keys that is given, and reports any further one.
func chooseOrigin(fields yamlfile.Fields, keys []string) (chosen yamlfile.Value) {
	for i, key := range keys {
		if v := fields.Get(key); v.Present() {
			forbid(fields, "cannot go with "+key, keys[i+1:]...)
			return v
		}
	}
	return chosen
}

// readV6Prefix reads the value of address, which is true or a map.
func readV6Prefix(v yamlfile.Value) int {
	const bitsInAddress = 128
	if v.IsScalar() {
		if !v.Bool() {
			v.Faultf("address must be true, or a map such as {v6_prefix: 64}")
		}
		return 0
	}
	fields, _ := addressSection.read(v)
	return int(readWhole(fields.Get("v6_prefix"), 0, bitsInAddress))
}
