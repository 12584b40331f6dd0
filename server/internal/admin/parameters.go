package admin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// taking refuses a query that is malformed, or has a parameter other than those named.
// Only one whose name is given with "..." after it may be repeated.
func taking(serve endpoint, names ...string) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return invalid("the query is malformed: %v", err)
		}
		for name, values := range query {
			switch {
			case slices.Contains(names, name+"..."):
			case len(names) == 0:
				return invalid("unknown parameter %.40q; this route takes none", name)
			case !slices.Contains(names, name) || strings.HasSuffix(name, "..."):
				return invalid("unknown parameter %.40q; this route takes %s", name, strings.ReplaceAll(strings.Join(names, ", "), "...", ""))
			case len(values) > 1:
				return invalid("%s is given more than once", name)
			}
		}
		return serve(w, r)
	}
}
