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

	defaultLease = 5 * time.Minute
)

// concurrencyKeys are the keys that a limit on requests in flight takes. The others are
// about a rate, which it does not have.
var concurrencyKeys = []string{
	"max_concurrent", "lease", "name", "replaces", "unlimited", "hidden", "per", "on_exceeded", "on_store_error",
}

// readConcurrency reads the amount and the lease of a limit on requests in flight.
func readConcurrency(l *Limit, fields yamlfile.Fields) {
	for _, key := range limitSection.keys {
		if !slices.Contains(concurrencyKeys, key) {
			forbid(fields, "cannot go with max_concurrent; give it a limit of its own under rate_limits", key)
		}
	}

	places := readWhole(fields.Get("max_concurrent"), 1, MaxConcurrent)
	l.Algorithm = backend.Concurrent
	l.Amount = Amount(places) * One
	// A new bucket has all of its places free.
	l.Burst = l.Amount
	l.Initial = l.Amount

	lease := fields.Get("lease")
	l.Lease = cmp.Or(readDuration(lease, MaxLease), defaultLease)
	// A negative lease has been reported already.
	if l.Lease > 0 && l.Lease < time.Millisecond {
		lease.Faultf("lease must be at least 1ms")
	}
}
