package config

import (
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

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
	switch {
	case !origin.Present():
	case origin.Name() == "body":
		settlement.Origins = readBodyAmounts(origin)
	default:
		settlement.Origins = []Origin{readAmountOrigin(origin)}
	}
	return settlement
}

// readBodyAmounts reads the fields of a response that are added up.
func readBodyAmounts(v yamlfile.Value) (origins []Origin) {
	items := v.OneOrMore()
	if len(items) == 0 {
		v.Faultf("body needs a field, such as usage.total_tokens")
	}
	for _, item := range items {
		if !item.Present() {
			item.Faultf("body needs a field, such as usage.total_tokens")
			continue
		}
		origin := Origin{Kind: "body", Text: readBodyPath(item)}
		if slices.Contains(origins, origin) {
			item.Faultf("body: %q is listed twice, and would be charged twice", origin.Text)
		}
		origins = append(origins, origin)
	}
	return origins
}

// readBodyPath reads the keys that lead to a field of a JSON body. It refuses the syntax of other
// path languages, which would find nothing and so leave every call without its value.
func readBodyPath(v yamlfile.Value) string {
	path := readName(v)
	if !v.IsScalar() {
		return ""
	}
	keys := strings.Split(path, ".")
	isIndex := func(key string) bool { return key != "" && strings.Trim(key, "0123456789") == "" }
	switch {
	case strings.ContainsAny(path, "[]*") || slices.ContainsFunc(keys, isIndex):
		v.Faultf("body: %q looks into a list, and only the keys of objects can be followed", path)
	case strings.ContainsAny(path, "+,") || strings.ContainsFunc(path, unicode.IsSpace):
		v.Faultf("body: %q is not one field; settle adds up a list, such as [usage.input_tokens, usage.output_tokens]", path)
	case slices.Contains(keys, "") || keys[0] == "$" || path[0] == '/':
		v.Faultf("body: %q must be keys with dots between them, such as usage.total_tokens", path)
	}
	return path
}

// readAmountOrigin reads a header, metadata or expr.
func readAmountOrigin(v yamlfile.Value) Origin {
	origin := Origin{Kind: v.Name(), Text: readName(v)}
	if !v.IsScalar() {
		return origin
	}
	switch origin.Kind {
	case "header":
		if !httpguts.ValidHeaderFieldName(origin.Text) {
			v.Faultf("header: %q is not the name of a header", origin.Text)
		}
	case "metadata":
		steps := strings.Split(origin.Text, ":")
		if len(steps) < 2 || slices.Contains(steps, "") {
			v.Faultf("metadata: %q must be NAMESPACE:KEY, such as envoy.filters.http.ext_proc:cost", origin.Text)
		}
	case "expr":
		checkAmountSyntax(v, origin.Text)
	}
	return origin
}

// checkAmountSyntax reports CEL that cannot be parsed. Its names and types are for Envoy to know.
func checkAmountSyntax(v yamlfile.Value, source string) {
	if !v.Spend(formulaCost) {
		return
	}
	env, err := formulaEnvironment()
	if err != nil {
		v.Faultf("expr: %v", err)
		return
	}
	_, issues := env.Parse(source)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		v.Faultf("expr: %s (at character %d)", first.Message, first.Location.Column()+1)
	}
}
