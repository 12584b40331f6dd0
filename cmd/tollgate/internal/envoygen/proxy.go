package envoygen

import (
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

// A Proxy is what Envoy must do to enforce some rules, whoever configures it.
type Proxy struct {
	Options Options
	// Filters are the HTTP filters in order, without the router. They hold all the descriptors.
	Filters []Filter
	// Manager holds fields of the HttpConnectionManager.
	Manager Map
	// Route holds fields of each RouteAction, and Host those of each VirtualHost.
	Route, Host Map
	// Listener holds fields of the Listener.
	Listener Map
	// Service holds fields of the service's Cluster, beside its address and HTTP/2.
	Service Map
	// MaxCalls is the circuit breaker in Service, as a number. It is 0 if Envoy's default will do.
	MaxCalls int
	// Clusters are whole further clusters that the filters name.
	Clusters List
	// ReadsClaims and ReadsAddress say whether any entry is a JWT's claim, or the client's address.
	ReadsClaims, ReadsAddress bool

	// Least is the oldest Envoy that will do, and LeastFor the feature that needs it, if it is not Oldest.
	Least    Version
	LeastFor string
	// Warnings are for standard error.
	Warnings []string
}

// A Filter is an HTTP filter.
type Filter struct {
	// Name is unique in a Proxy.
	Name    string
	Comment string
	// Config is its typed_config.
	Config Map
	Stage  Stage
}

// A Stage is a place in the chain of filters. A response passes them in reverse.
type Stage int

// The stages, in order.
const (
	ReadEarly    Stage = iota // reads entries for LimitEarly
	LimitEarly                // asks about the domains that come before authentication
	Authenticate              // verifies tokens, if the options have keys
	Read                      // reads entries for Limit
	Limit                     // asks about the other domains
	Measure                   // sees only admitted requests, and is the first to see responses
)

// BeforeAuth reports whether the filter goes before any that authenticates.
func (f Filter) BeforeAuth() bool { return f.Stage < Authenticate }

// Value returns the filter as an item of http_filters.
func (f Filter) Value() Value {
	return Noted{f.Comment, Map{Set("name", Text(f.Name)), Set("typed_config", f.Config)}}
}

// A Target is one way to hand Envoy its config.
type Target interface {
	// AddFlags adds the flags that only this target reads.
	AddFlags(flags *pflag.FlagSet)
	// Generate calls Build, with any changes to the options that the target needs, and words the result.
	Generate(rules *config.Rules, options Options) (Output, error)
}

// An Output is what a Target made.
type Output struct {
	Documents []Value
	Warnings  []string
}

// Heading is the comment that opens the output.
func (p *Proxy) Heading() string {
	heading := "Made from the rules by `tollgate envoy`, for Envoy " + p.Least.String() + " or later."
	if p.LeastFor != "" {
		heading += "\nThat version is for " + p.LeastFor + "."
	}
	return heading
}
