package decision

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// longestOutageWait is the most that a client is told to wait for a limit that may have room
// for it as soon as the store is back.
const longestOutageWait = 5 * time.Second

// denyWithoutStore answers a call whose store has failed, if the call would have been denied
// whatever its buckets hold. It reports whether it has.
func (d *Decision) denyWithoutStore() (denied bool) {
	for _, c := range d.buckets {
		if c.Request.Fresh {
			// An operator is looking at the buckets, and must learn that they cannot be read.
			return false
		}
		*c.Result = backend.Result{Reading: backend.Reading{Fallback: true}, Denied: c.isCertainlyDenied()}
		if c.Result.Denied && c.Limit.Algorithm == backend.FixedWindow {
			now := d.Started.UnixMicro()
			c.Result.Wait = time.Duration(c.Request.Shape.WindowEnd(now)-now) * time.Microsecond
		}
	}
	return !d.Settles && !backend.Admits(d.Requests, d.results)
}

// isCertainlyDenied reports whether it takes no store to know that the limit is exceeded.
func (c *Check) isCertainlyDenied() bool { return c.neverFits() && !c.isGuard() && !c.Refund }

// mayRecoverWithStore reports whether the limit has run out only as far as this replica can tell
// while the store is away.
func (c *Check) mayRecoverWithStore() bool {
	return c.Result.OnlyShare && c.Refusal != descriptors.Banned && c.isSpent()
}

// shortenOutageWait keeps a client from staying away for days because of an outage of seconds.
// It comes after any hold, which goes by when the share itself has room.
func (c *Check) shortenOutageWait() {
	if !c.mayRecoverWithStore() {
		return
	}
	c.Result.Reset = min(c.Result.Reset, longestOutageWait)
	if c.Result.Denied {
		c.Result.Wait = min(c.Result.Wait, longestOutageWait)
	}
}
