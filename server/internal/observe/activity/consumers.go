package activity

import (
	"iter"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	minutesKept  = 30
	maxConsumers = 10_000
	// maxNewcomers may displace others between samples. With far more consumers than
	// are kept, most calls would otherwise pay for an entry that does not last.
	maxNewcomers = 2000
)

// consumerTraffic is one consumer's traffic by the minute. Consumers are too many to
// sample, so each chart moves on only when it is written or read.
type consumerTraffic struct {
	mu sync.Mutex
	// latestMinute is the Unix minute of the last span, or 0 before the first use.
	latestMinute int64
	traffic      Traffic
	// plan is the one that its last call was served under.
	plan string
	// group is the one that it was then in.
	group string
	calls recentCalls
}

// trafficOf returns nil if there is no room for the consumer.
func (r *Recent) trafficOf(domain, id string) *consumerTraffic {
	traffic, ok := r.consumers.GetIfPresent(scopedName{domain, id})
	if ok {
		return traffic
	}
	newcomers := r.newcomers.Add(1)
	if newcomers > maxNewcomers && r.consumers.EstimatedSize() >= maxConsumers {
		r.overflowed()
		return nil
	}
	// The id points into the call's message, whose memory the next call uses again.
	key := scopedName{domain, strings.Clone(id)}
	traffic, _ = r.consumers.SetIfAbsent(key, &consumerTraffic{traffic: newTraffic(minutesKept)})
	return traffic
}

// advance adds an empty span for each minute that has begun. It never goes back.
func (c *consumerTraffic) advance(now time.Time) {
	const secondsInMinute = 60
	minute := now.Unix() / secondsInMinute
	if c.latestMinute != 0 {
		for range min(minute-c.latestMinute, minutesKept) {
			c.traffic.shift(0, 0)
		}
	}
	c.latestMinute = max(c.latestMinute, minute)
}

func (c *consumerTraffic) add(d *decision.Decision, item int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.advance(d.Started)
	c.plan = d.Items[item].Consumer.AppliedPlan
	c.group = d.Items[item].Consumer.Group
	c.calls.add(d, item)
	if d.Response.Denied {
		c.traffic.Denied[minutesKept-1]++
	} else {
		c.traffic.Allowed[minutesKept-1]++
	}
}

// Consumer returns a consumer's traffic on this replica, by the minute. It is all zeros
// for one that has not been seen, or that there was no room for.
func (r *Recent) Consumer(domain, id string) Traffic {
	c, ok := r.consumers.GetIfPresent(scopedName{domain, id})
	if !ok {
		return newTraffic(minutesKept)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.advance(time.Now())
	return c.traffic.clone()
}

// LastPlan returns the plan of a consumer's last call on this replica. It is "" for one that had
// none, has not been seen, or that there was no room for.
func (r *Recent) LastPlan(domain, id string) string {
	c, ok := r.consumers.GetIfPresent(scopedName{domain, id})
	if !ok {
		return ""
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.plan
}

// Consumers yields the ids of a domain's consumers whose traffic is kept, in no order.
func (r *Recent) Consumers(domain string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for key := range r.consumers.Keys() {
			if key.domain != domain {
				continue
			}
			if !yield(key.name) {
				return
			}
		}
	}
}
