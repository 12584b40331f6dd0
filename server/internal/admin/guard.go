package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const contentSecurityPolicy = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"

// IsLoopback reports whether a host, with or without a port, is this machine alone.
func IsLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	if strings.EqualFold(host, "localhost") {
		return true
	}
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}

// guard keeps other sites' pages out. Without a token, being local is the only
// credential, and a browser lends that to any page: by a cross-site request,
// which shows in Origin, or by pointing its own name here, which shows in Host.
func (a *api) guard(next http.Handler) http.Handler {
	return endpoint(func(w http.ResponseWriter, r *http.Request) error {
		w.Header().Set("Content-Security-Policy", contentSecurityPolicy)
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

// checkTokenFiles makes a missing or useless token an error at start-up, not at the first request.
func (a *api) checkTokenFiles() error {
	if a.TokenFile == "" {
		return nil
	}
	token, err := adminapi.ReadToken(a.TokenFile)
	if err != nil || a.ReadTokenFile == "" {
		return err
	}
	readToken, err := adminapi.ReadToken(a.ReadTokenFile)
	if readToken == token {
		return errors.New("--admin-read-token-file has the same token as --admin-token-file")
	}
	return err
}

// requireToken reads the files each time, so that the tokens can be rotated.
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
		// The read token is first, so that it gains nothing if a rotation makes the two the same.
		if a.bearsReadToken(r) {
			r = asReader(r)
		} else if !bears(r, token) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			return refuse(http.StatusUnauthorized, "this needs the admin token, as Authorization: Bearer TOKEN")
		}
		next.ServeHTTP(w, r)
		return nil
	})
}

func (a *api) bearsReadToken(r *http.Request) bool {
	if a.ReadTokenFile == "" {
		return false
	}
	token, err := adminapi.ReadToken(a.ReadTokenFile)
	wasLost := a.readTokenLost.Swap(err != nil)
	if err != nil && !wasLost {
		a.Log.Error("the admin API is closed to the read token", "error", err)
	}
	return err == nil && bears(r, token)
}

func bears(r *http.Request, token string) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Hashes are compared, so that the time taken does not give away the token's length.
	want := sha256.Sum256([]byte(token))
	got := sha256.Sum256([]byte(given))
	return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(want[:], got[:]) == 1
}

// stillAllowed reports whether the token that a request was let in with is still in force.
func (a *api) stillAllowed(r *http.Request) bool {
	if isReader(r) {
		return a.bearsReadToken(r)
	}
	if a.TokenFile == "" {
		return true
	}
	token, err := adminapi.ReadToken(a.TokenFile)
	return err == nil && bears(r, token)
}
