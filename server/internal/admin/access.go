package admin

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// openToReaders are the routes that the read token may call. Any other is closed to it.
// Before listing one, see that it changes nothing, and that its answer has no descriptor's
// value that the reader did not send. The ids of registered consumers do not count as such.
var openToReaders = []string{
	"GET /v1/access",
	"GET /v1/openapi.json",
	"GET /v1/domains",
	"GET /v1/domains/{domain}/plans",
	"GET /v1/domains/{domain}/rules",
	"GET /v1/domains/{domain}/meters",
	"GET /v1/replicas",
	"GET /v1/unmatched",

	// These are about a consumer, a group or a call that the reader names.
	"GET /v1/domains/{domain}/consumers/{id}/history",
	"GET /v1/domains/{domain}/groups/{id}/history",
	"POST /v1/usage",
	"POST /v1/explain",

	// These mask the values of the recent calls that they repeat.
	"GET /v1/domains/{domain}/consumers/{id}/usage",
	"GET /v1/domains/{domain}/groups/{id}/usage",

	// These mask whom an override is for.
	"GET /v1/domains/{domain}/consumers",
	"GET /v1/domains/{domain}/consumers/{id}",
	"GET /v1/domains/{domain}/groups",
	"GET /v1/domains/{domain}/groups/{id}",

	// These mask the ids that are not registered.
	"GET /v1/domains/{domain}/top",

	// This masks every value.
	"GET /v1/bans",

	// These mask values unless asked to reveal them.
	"GET /v1/overview",
	tailRoute,
}

const tailRoute = "GET /v1/tail"

// digestSize is how many bytes of a hash the API shows.
const digestSize = 12

// readerKey marks the context of a request that came with the read token.
type readerKey struct{}

func asReader(r *http.Request) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), readerKey{}, true))
}

// isReader reports whether a request came with the read token.
func isReader(r *http.Request) bool { return r.Context().Value(readerKey{}) != nil }

func checkAccess(r *http.Request) error {
	if !isReader(r) {
		return nil
	}
	query := r.URL.Query()
	// The query is not checked yet, so anything but a plain no counts as asking.
	asksToReveal := func(value string) bool { return value != "" && value != "false" }
	// Choosing calls by a value would let a reader test guesses at the masked ones.
	hasValue := func(entry string) bool { return strings.Contains(entry, "=") }
	switch {
	case !slices.Contains(openToReaders, r.Pattern):
		return refuse(http.StatusForbidden,
			"this needs the admin token; the read token cannot change anything, or see descriptor values")
	case slices.ContainsFunc(query["reveal"], asksToReveal):
		return refuse(http.StatusForbidden, "the read token cannot reveal descriptor values")
	case r.Pattern == tailRoute && slices.ContainsFunc(query["entry"], hasValue):
		return refuse(http.StatusForbidden, "the read token can choose calls by a key, but not by its value")
	}
	return nil
}

// shownID returns a consumer's id as a request may see it. One that is not registered is
// only a value that some call had, and may be an address or a secret.
func shownID(r *http.Request, entry policy.Entry) string {
	if isReader(r) && entry.Record == nil {
		return adminapi.Mask
	}
	return entry.ID
}

// digestsFor returns how a request may see a digest of descriptor values. Addresses are few
// enough to try them all, so a reader's digests also depend on the admin token.
func (a *api) digestsFor(r *http.Request) (func(digest string) string, error) {
	if !isReader(r) {
		return func(digest string) string { return digest }, nil
	}
	secret, err := adminapi.ReadToken(a.TokenFile)
	return func(digest string) string {
		keyed := hmac.New(sha256.New, []byte(secret))
		keyed.Write([]byte(digest))
		return hex.EncodeToString(keyed.Sum(nil)[:digestSize])
	}, err
}

func (a *api) access(w http.ResponseWriter, r *http.Request) error {
	return respond(w, map[string]bool{"read_only": isReader(r)})
}
