package config

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const (
	// MaxConcurrent bounds the places of one bucket.
	MaxConcurrent = 100_000
	// MaxLease is the longest that a place is held.
	MaxLease = 24 * time.Hour

	usualLease = 5 * time.Minute
)

var concurrencyKeys = []string{"max_concurrent", "lease", "name", "replaces", "unlimited", "hidden", "per", "on_exceeded", "on_store_error"}

// readConcurrency reads the amount of a limit on requests in flight.
func readConcurrency(l *Limit, fields yamlfile.Fields) {
	for _, key := range limitSection.keys {
		if !slices.Contains(concurrencyKeys, key) {
			forbid(fields, "cannot go with max_concurrent; give it a limit of its own under rate_limits", key)
		}
	}
	l.Algorithm, l.Amount = backend.Concurrent, Amount(readWhole(fields.Get("max_concurrent"), 1, MaxConcurrent))*One
	l.Burst, l.Initial = l.Amount, l.Amount
	if l.Lease = cmp.Or(readDuration(fields.Get("lease"), MaxLease), usualLease); l.Lease > 0 && l.Lease < time.Millisecond {
		fields.Get("lease").Faultf("lease must be at least 1ms")
	}
}
