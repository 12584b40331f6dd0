package envoygen

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// longestHold is the service's own bound on holding an answer.
const longestHold = time.Hour

// longestWait returns how long the service may hold its answer, in whole seconds.
func (c *call) longestWait() time.Duration {
	var delay, drain time.Duration
	for _, limit := range c.limits {
		if limit.OnExceeded.Action == config.Delay {
			delay = max(delay, limit.OnExceeded.MaxDelay)
		}
		if limit.Algorithm == backend.LeakyBucket && limit.Amount > 0 {
			drain = max(drain, drainTime(limit))
		}
	}
	if drain > 0 && c.mayMeetSeveralQueues() {
		// A call waits up to two full queues for the others to clear, and then queues in one.
		drain *= 3
	}
	wait := min(delay+drain, longestHold)
	return time.Duration(math.Ceil(wait.Seconds())) * time.Second
}

// drainTime is how long a full leaky bucket takes to empty.
func drainTime(limit *config.Limit) time.Duration {
	periods := limit.Burst.Float() / limit.Amount.Float()
	return time.Duration(min(periods*float64(limit.Period()), float64(longestHold)))
}

// mayMeetSeveralQueues reports whether one request can be under more than one leaky bucket.
func (c *call) mayMeetSeveralQueues() bool {
	total := 0
	for _, d := range c.descriptors {
		most := 0
		for _, r := range d.rules {
			// A consumer's group has a plan too.
			most = max(most, countQueues(r.Limits)+2*countQueues(r.planLimits(c.domain)))
		}
		total += most
	}
	return total > 1
}

func countQueues(limits []*config.Limit) (queues int) {
	for _, limit := range limits {
		if limit.Algorithm == backend.LeakyBucket {
			queues++
		}
	}
	return queues
}
