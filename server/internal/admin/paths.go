package admin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// slashStandIn carries the name "/" through ServeMux, which takes it for a trailing slash.
// It is not UTF-8, so it is no one's name.
const slashStandIn, escapedSlashStandIn = "\xff/", "%FF%2F"

// exactPaths keeps a request to the API from ever naming something else than it says.
// ServeMux would redirect consumers/./usage and consumers//usage to the consumer "usage".
func exactPaths(next http.Handler) http.Handler {
	return endpoint(func(w http.ResponseWriter, r *http.Request) error {
		segments := strings.Split(r.URL.EscapedPath(), "/")[1:]
		if len(segments) > 2 && segments[0] == "v1" {
			if slices.ContainsFunc(segments, func(s string) bool { return s == "" || s == "." || s == ".." }) {
				return invalid("a part of the path is empty, . or .., and no id can be those")
			}
			if isSlash := func(s string) bool { return strings.EqualFold(s, "%2F") }; slices.ContainsFunc(segments, isSlash) {
				for i := range segments {
					if isSlash(segments[i]) {
						segments[i] = escapedSlashStandIn
					}
				}
				r = r.Clone(r.Context())
				r.URL.RawPath = "/" + strings.Join(segments, "/")
				r.URL.Path, _ = url.PathUnescape(r.URL.RawPath) // it was escaped above
			}
		}
		next.ServeHTTP(w, r)
		return nil
	})
}

func restoreSlashes(r *http.Request) {
	for _, name := range []string{"domain", "id"} {
		if r.PathValue(name) == slashStandIn {
			r.SetPathValue(name, "/")
		}
	}
}
