// Package envoygen writes the Envoy config that enforces a rule set.
//
// Build works out a Proxy, which says what Envoy must do and not how it is told: its HTTP filters
// in order, and a few settings of the connection manager, the route and the service's cluster. A
// Target then words that as a bootstrap config, as parts of one, or as a gateway's resources.
//
// The output is for people to read and keep, so it is built as commented YAML and not from
// Envoy's own types. That also keeps those types out of the binary that serves. The tests hold
// the output to them, and run it.
package envoygen
