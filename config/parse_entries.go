package config

import (
	"regexp"
	"slices"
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
		{"paths", mapOf(plain(textForm)), "The value for each path. One may end in *, and the first that fits wins."},
		{"value", plain(textForm), "The same value for every request."},
		{"missing", plain(textForm), "The value for a request that lacks the entry. Default: (none)."},
		{"optional", plain(boolForm), "A request that lacks the entry escapes the limits that need it."},
	})
	addressSection = newSection("address", []entry{
		{"v6_prefix", plain(wholeForm), "How many bits of an IPv6 address count."},
	})

	entryOrigins = []string{"header", "jwt_claim", "query", "metadata", "address", "expr", "body", "paths", "value"}

	// headerName is narrower than HTTP's, since the name goes into Envoy's format strings.
	headerName = regexp.MustCompile(`^:?[\w.-]+$`)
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
	case origin.Name() == "paths":
		e.Origin = Origin{Kind: "paths"}
		e.Paths = readPaths(origin)
	case origin.Present():
		e.Origin = readEntryOrigin(origin)
	case ok || !v.Present():
		v.Faultf("the entry %q needs one of %s", v.Name(), strings.Join(entryOrigins, ", "))
	}
	return e
}

// readEntryOrigin reads an origin whose value is text.
func readEntryOrigin(v yamlfile.Value) Origin {
	origin := Origin{Kind: v.Name()}
	switch origin.Kind {
	case "body":
		origin.Text = readBodyPath(v)
		return origin
	case "expr":
		// Only an expression may run over several lines.
		origin.Text = v.Text()
	default:
		origin.Text = readName(v)
	}
	steps := strings.Split(origin.Text, ":")
	switch {
	case !v.IsScalar():
		// That has been reported.
	case origin.Text == "":
		v.Faultf("%s must not be empty", origin.Kind)
	case origin.Kind == "header" && !headerName.MatchString(origin.Text):
		v.Faultf("header must be a name such as x-user, of letters, digits and - _ .")
	case origin.Kind == "metadata" && (len(steps) < 2 || slices.Contains(steps, "")):
		v.Faultf("metadata must be NAMESPACE:KEY, such as envoy.filters.http.ext_authz:user")
	}
	return origin
}

func readPaths(v yamlfile.Value) (paths []PathValue) {
	fields, ok := v.Map()
	if ok && len(fields) == 0 {
		v.Faultf(`paths must list at least one, such as {"/export*": export}`)
	}
	for _, field := range fields {
		path := PathValue{Pattern: field.Value.Name(), Value: readName(field.Value)}
		if !strings.HasPrefix(path.Pattern, "/") || strings.ContainsAny(strings.TrimSuffix(path.Pattern, "*"), "*?") {
			field.Key.Faultf("the path %q must start with /, have no query, and have * only at its end", path.Pattern)
		}
		if path.Value == "" {
			field.Key.Faultf("the path %q needs a value", path.Pattern)
		}
		if i := slices.IndexFunc(paths, path.isHiddenBy); i >= 0 {
			field.Key.Warnf("the path %q is never used, since %q comes first", path.Pattern, paths[i].Pattern)
		}
		paths = append(paths, path)
	}
	return paths
}

func (p PathValue) isHiddenBy(earlier PathValue) bool {
	prefix, isPrefix := strings.CutSuffix(earlier.Pattern, "*")
	return isPrefix && strings.HasPrefix(p.Pattern, prefix)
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
