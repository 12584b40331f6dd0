package admin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// slashStandIn carries the name "/" through ServeMux, which takes it for a trailing slash.
// It is not UTF-8, so it is no one's name.
const (
	slashStandIn        = "\xff/"
	escapedSlashStandIn = "%FF%2F"
)

// exactPaths keeps a request to the API from ever naming something else than it says.
// ServeMux would redirect consumers/./usage and consumers//usage to the consumer "usage".
func exactPaths(next http.Handler) http.Handler {
	return endpoint(func(w http.ResponseWriter, r *http.Request) error {
		segments := strings.Split(r.URL.EscapedPath(), "/")[1:]
		mayHoldNames := len(segments) > 2 && segments[0] == "v1"
		if mayHoldNames {
			if slices.ContainsFunc(segments, isTidiedAway) {
				return invalid("a part of the path is empty, . or .., and no id can be those")
			}
			r = withSlashStandIns(r, segments)
		}
		next.ServeHTTP(w, r)
		return nil
	})
}

func isTidiedAway(segment string) bool { return segment == "" || segment == "." || segment == ".." }

func isEscapedSlash(segment string) bool { return strings.EqualFold(segment, "%2F") }

// withSlashStandIns takes the escaped segments of the request's path, and may change them.
func withSlashStandIns(r *http.Request, segments []string) *http.Request {
	if !slices.ContainsFunc(segments, isEscapedSlash) {
		return r
	}
	for i, segment := range segments {
		if isEscapedSlash(segment) {
			segments[i] = escapedSlashStandIn
		}
	}
	r = r.Clone(r.Context())
	r.URL.RawPath = "/" + strings.Join(segments, "/")
	r.URL.Path, _ = url.PathUnescape(r.URL.RawPath) // every segment is well escaped
	return r
}

// restoreSlashes undoes withSlashStandIns, once the request has been routed.
func restoreSlashes(r *http.Request) {
	for _, name := range []string{"domain", "id"} {
		if r.PathValue(name) == slashStandIn {
			r.SetPathValue(name, "/")
		}
	}
}
