package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// IsLoopback reports whether a host, with or without a port, is this machine alone.
func IsLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

// guard keeps other sites' pages out. Without a token, being local is the only
// credential, and a browser lends that to any page: by a cross-site request,
// which shows in Origin, or by pointing its own name here, which shows in Host.
func (a *api) guard(next http.Handler) http.Handler {
	return endpoint(func(w http.ResponseWriter, r *http.Request) error {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'")
		w.Header().Set("Cache-Control", "no-store")
		if a.TokenFile == "" {
			if !IsLoopback(r.Host) {
				return refuse(http.StatusForbidden, "without --admin-token-file, the Host must be localhost or a loopback address")
			}
			if origin := r.Header.Get("Origin"); origin != "" && origin != "http://"+r.Host {
				return refuse(http.StatusForbidden, "requests from other sites are refused")
			}
		}
		next.ServeHTTP(w, r)
		return nil
	})
}

// requireToken reads the file each time, so that the token can be rotated.
func (a *api) requireToken(next http.Handler) http.Handler {
	if a.TokenFile == "" {
		return next
	}
	return endpoint(func(w http.ResponseWriter, r *http.Request) error {
		token, err := adminapi.ReadToken(a.TokenFile)
		if err != nil {
			a.Log.Error("the admin API is closed", "error", err)
			return refuse(http.StatusServiceUnavailable, "the server cannot read its admin token")
		}
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		want, got := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
		if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(want[:], got[:]) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			return refuse(http.StatusUnauthorized, "this needs the admin token, as Authorization: Bearer TOKEN")
		}
		next.ServeHTTP(w, r)
		return nil
	})
}
