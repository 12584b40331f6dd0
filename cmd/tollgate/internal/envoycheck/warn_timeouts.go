package envoycheck

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// maxHold is the longest that the service holds any call.
const maxHold = time.Hour

// A hold is the longest that a rule keeps a call waiting.
type hold struct {
	length time.Duration
	rule   *rule
	call   *call
}

// warnOfTimeouts finds the filters that stop waiting before a rule has let a call through. The
// service never holds a call past its deadline, so it denies what the rules say to delay.
func (c *checker) warnOfTimeouts() {
	longest := map[part]hold{}
	for _, made := range distinct(c.ours) {
		timeout := made.filter.timeout()
		at := made.filter.timeoutAt.or(made.filter.at)
		for _, r := range made.rulesCharged() {
			for _, limit := range made.domain.limitsOf(r) {
				length := longestWait(limit, r)
				if timeout != 0 && length > max(timeout, longest[at].length) {
					longest[at] = hold{length: length, rule: r, call: made}
				}
			}
		}
	}
	for at, h := range longest {
		timeout := usertext.Duration(h.call.filter.timeout())
		if h.call.filter.GetTimeout() == nil {
			timeout += " by default"
		}
		enough := int(h.length/time.Second) + 1
		c.warnings.add(at, "the filter's timeout is %s, but the rule %q at %s holds a call for up to %s, "+
			"so calls that should wait are refused; set timeout: %ds",
			timeout, h.rule.String(), c.places.ofRule(h.call.domain, h.rule), usertext.Duration(h.length), enough)
	}
}

// longestWait returns 0 for a limit that holds no call.
func longestWait(limit *config.Limit, r *rule) time.Duration {
	if r.Shadow || limit.OnExceeded.Shadow || limit.Unlimited || limit.Amount == 0 {
		return 0
	}
	wait := limit.OnExceeded.MaxDelay
	if limit.Algorithm == backend.LeakyBucket {
		// The last call that fits in the queue waits for all that is ahead of it to drain.
		own := r.Cost.Float()
		if limit.Meter != nil {
			own *= limit.Meter.Default.Float()
		}
		ahead := max(limit.Burst.Float()-own, 0)
		drains := ahead / limit.Amount.Float() * float64(limit.Period())
		wait = max(wait, time.Duration(math.Round(min(drains, float64(maxHold)))))
	}
	// Envoy's timeout is in whole milliseconds.
	return wait.Truncate(time.Millisecond)
}

// rulesCharged returns the rules that a call can reach before the request is served.
func (made *call) rulesCharged() []*rule {
	var rules []*rule
	for _, sent := range made.descriptors {
		if !sent.GetApplyOnStreamDone() {
			rules = append(rules, made.domain.match(sent)...)
		}
	}
	return rules
}
