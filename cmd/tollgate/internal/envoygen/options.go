package envoygen

import "time"

// Options are what the rules do not say.
type Options struct {
	// Version is the user's Envoy, or 0 if they have not said.
	Version Version
	// Service, Upstream and Listen are HOST:PORT: Tollgate's gRPC port, the API, and Envoy's own.
	// The first two may be several, with commas between.
	Service, Upstream, Listen string
	// Cluster is what Envoy calls the service's cluster. Authority, if set, is sent in place of that name.
	Cluster, Authority string
	// TrustedHops is how many proxies stand before Envoy.
	TrustedHops int
	// BeforeAuth holds the domains that are asked before authentication.
	BeforeAuth []string
	// FailOpen lets requests through when the service gives no answer.
	FailOpen bool
	// ServiceTimeout is how long the service has to answer, beyond the time that limits may hold a call.
	ServiceTimeout time.Duration
	// UpstreamTimeout is the longest that the API may be silent.
	UpstreamTimeout time.Duration
	// ServiceSendsHeaders is set if the service adds limit headers, so that Envoy must not.
	ServiceSendsHeaders bool
	JWT                 JWT
}

// JWT says how tokens are verified.
type JWT struct {
	// Keys is the file or the URL of a JWKS. If it is empty, another's filter verifies the tokens.
	Keys string
	// CA is the file of the authorities that an https URL is checked against.
	CA        string
	Issuer    string
	Audiences []string
	// Optional lets in a request with no token.
	Optional bool
	// Payload is the key under which jwt_authn leaves a verified token's claims.
	Payload string
}

// DefaultOptions suits a serve with no flags, on the same machine.
func DefaultOptions() Options {
	return Options{
		Service:         "127.0.0.1:8081",
		Upstream:        "127.0.0.1:10001",
		Listen:          "0.0.0.0:10000",
		Cluster:         "tollgate",
		ServiceTimeout:  250 * time.Millisecond,
		UpstreamTimeout: 10 * time.Minute,
		JWT:             JWT{CA: "/etc/ssl/certs/ca-certificates.crt", Payload: "payload"},
	}
}
