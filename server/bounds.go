package server

import (
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// boundWarningInterval is the least time between two warnings of one bound.
const boundWarningInterval = time.Minute

// reportBound returns a function that counts each time that a bound turns something away, and now
// and then logs a warning.
func (e *environment) reportBound(what, warning string, attributes ...any) func() {
	var warned bounded.Sometimes
	return func() {
		e.metrics.Overflows.Add(what)
		if warned.IsDue(time.Now(), boundWarningInterval) {
			e.log.Warn(warning, attributes...)
		}
	}
}

// lostWithCall ends the warning of a bound that turns calls away unread.
const lostWithCall = "; a settlement or report among them is not counted"

// reportRefusals returns the service's Overflowed.
func (e *environment) reportRefusals() func(what string) {
	reports := map[string]func(){
		"call_size": e.reportBound("call_size", "calls past 4 MiB, 1,024 descriptors or the bounds on entries are being denied"+lostWithCall),
		"streams":   e.reportBound("streams", "a connection has too many calls in flight, so further ones are being denied"+lostWithCall),
	}
	return func(what string) { reports[what]() }
}
