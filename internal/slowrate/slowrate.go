// Package slowrate says how a limit that holds less than one request can let one pass.
// The rules' warnings and their index must agree on that.
package slowrate

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Limit counts requests, of which a full bucket holds Burst parts in One.
type Limit struct {
	Algorithm             backend.Algorithm
	Burst, One            int64
	Period, LongestPeriod time.Duration
}

// Periods returns by how many to multiply the period, so that a bucket of one request keeps
// the rate. It is 0 if the limit holds a request already, is meant to hold none, or has no
// such multiple.
func (l Limit) Periods() int64 {
	switch {
	case l.Burst <= 0 || l.Burst >= l.One:
		return 0
	case l.Algorithm == backend.TokenBucket || l.Algorithm == backend.LeakyBucket:
		return 1 // they carry a fraction over from one period to the next
	case l.One%l.Burst != 0 || l.One/l.Burst > int64(l.LongestPeriod/l.Period):
		return 0
	}
	return l.One / l.Burst
}
