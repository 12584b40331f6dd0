package config

import "github.com/tollgate-rls/tollgate/backend"

// PeriodsPerRequest is for a limit on requests whose full bucket holds less than one, such
// as half a request a second. It returns the number by which to multiply the period, so
// that a bucket of one request keeps the rate.
//
// It returns 0 if the limit holds a request already, is meant to hold none, is on a meter,
// or has no such multiple.
func (l *Limit) PeriodsPerRequest() int64 {
	if l.Meter != nil || l.Burst <= 0 || l.Burst >= One {
		return 0
	}
	if l.Algorithm == backend.TokenBucket || l.Algorithm == backend.LeakyBucket {
		// These carry a fraction over from one period to the next.
		return 1
	}
	if One%l.Burst != 0 {
		return 0
	}
	periods := int64(One / l.Burst)
	if periods > int64(MaxPeriod/l.Period()) {
		return 0
	}
	return periods
}
