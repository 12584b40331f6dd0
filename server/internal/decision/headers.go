package decision

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// maxPolicies keeps a header that lists limits within what proxies accept.
const maxPolicies = 16

func (decider *Decider) addHeaders(d *Decision) {
	r := &d.Response
	if r.Denied && decider.Answers.RetryAfter && !slices.ContainsFunc(r.ResponseHeaders, isRetryAfter) {
		d.addHeader("retry-after", strconv.FormatInt(d.retryAfter(), 10))
	}
	if decider.Answers.PerUnit {
		d.addPerUnitHeaders()
	}
	if decider.Answers.Response.On {
		r.ResponseHeaders = d.appendLimitHeaders(r.ResponseHeaders, &decider.Answers.Response)
	}
	if decider.Answers.Request.On {
		r.RequestHeaders = d.appendLimitHeaders(r.RequestHeaders, &decider.Answers.Request)
	}
	if !decider.Answers.IETF && !decider.Answers.XRateLimit || decider.Answers.Shadow {
		return
	}
	shown, tightest := d.publicChecks()
	if len(shown) == 0 {
		return
	}
	if decider.Answers.IETF {
		d.addIETFHeaders(shown)
	}
	if decider.Answers.XRateLimit {
		d.addXRateLimitHeaders(shown, tightest)
	}
}

// retryAfter also waits for the limits that the denied call has itself used up.
func (d *Decision) retryAfter() int64 {
	wait := d.Culprit.secondsToMore()
	for i := range d.Checks {
		if c := &d.Checks[i]; c.Limit.Always && c.Enforced() && !d.IsQuota(c.Item) && c.isSpent() {
			wait = max(wait, c.secondsToMore())
		}
	}
	return wait
}

func isRetryAfter(h config.Header) bool { return h.Name == "retry-after" }

func (d *Decision) addHeader(name, value string) {
	d.Response.ResponseHeaders = append(d.Response.ResponseHeaders, config.Header{Name: name, Value: value})
}

func appendStatusHeaders(headers []config.Header, names *config.LimitHeaders, limit string, status *wire.Status) []config.Header {
	return append(headers,
		config.Header{Name: names.Limit, Value: limit},
		config.Header{Name: names.Remaining, Value: strconv.FormatUint(uint64(status.Remaining), 10)},
		config.Header{Name: names.Reset, Value: strconv.FormatInt(status.Reset, 10)})
}

// publicChecks returns the limits that clients are told of, and the one that binds.
func (d *Decision) publicChecks() (shown []*Check, tightest *Check) {
	// Of descriptors in quota mode, the one with the most room binds.
	var alternative *Check
	for item := range d.Verdicts {
		var own *Check
		for i := range d.Verdicts[item].Checks {
			if c := &d.Verdicts[item].Checks[i]; !c.Shadow && c.isAdvertised() {
				shown, c = show(shown, c)
				own = tighterOf(own, c)
			}
		}
		if !d.IsQuota(item) {
			tightest = tighterOf(tightest, own)
		} else if own != nil && (alternative == nil || alternative.speaksBefore(own)) {
			alternative = own
		}
	}
	if tightest = tighterOf(tightest, alternative); d.Over && d.Culprit.isAdvertised() {
		tightest = d.Culprit
	}
	if len(shown) == maxPolicies && !slices.Contains(shown, tightest) {
		shown[maxPolicies-1] = tightest
	}
	return shown, tightest
}

// show adds a check to a list with room, and returns it as it is shown. Descriptors that
// share a bucket are shown as one, at the sum of their prices.
func show(shown []*Check, c *Check) ([]*Check, *Check) {
	i := slices.IndexFunc(shown, func(other *Check) bool {
		return other.Limit == c.Limit && bytes.Equal(other.Request.Key, c.Request.Key)
	})
	if i < 0 || c.Refund || c.countsPlaces() {
		if len(shown) < maxPolicies {
			shown = append(shown, c)
		}
		return shown, c
	}
	both, line := *c, *c.Line
	line.Hits, line.Cost, line.Weight = 1, config.One, min(shown[i].callPrice()+c.callPrice(), config.MaxAmount)
	both.Line, shown[i] = &line, &both
	return shown, &both
}

// addIETFHeaders follows draft-ietf-httpapi-ratelimit-headers-10, whose unit is the request.
func (d *Decision) addIETFHeaders(shown []*Check) {
	const largestInteger = 999_999_999_999_999 // of a Structured Field
	var policies, states []string
	uses := map[string]int{}
	for _, c := range shown {
		name := c.Limit.Label
		if uses[name]++; uses[name] > 1 {
			name += " #" + strconv.Itoa(uses[name])
		}
		q := c.quotaIn(c.callPrice())
		if c.Result.Denied {
			q.remaining = 0 // a guard or a full queue can refuse a call that the bucket has room for
		}
		measure := `qu="concurrent-requests"`
		if !c.countsPlaces() {
			measure = "w=" + strconv.FormatInt(min(q.windowSeconds(c.Limit.Unit), largestInteger), 10)
		}
		policies = append(policies, fmt.Sprintf("%s;q=%d;%s", quote(name), min(q.amount, largestInteger), measure))
		states = append(states, fmt.Sprintf("%s;r=%d;t=%d", quote(name), min(q.remaining, largestInteger), c.secondsToMore()))
	}
	d.addHeader("ratelimit-policy", strings.Join(policies, ", "))
	d.addHeader("ratelimit", strings.Join(states, ", "))
}

// quote writes a Structured Field string, which holds only printable ASCII.
func quote(text string) string {
	quoted := []byte{'"'}
	for _, c := range []byte(text) {
		switch {
		case c == '"' || c == '\\':
			quoted = append(quoted, '\\', c)
		case c < ' ' || c > '~':
			quoted = fmt.Appendf(quoted, "%%%02X", c)
		default:
			quoted = append(quoted, c)
		}
	}
	return string(append(quoted, '"'))
}

// addXRateLimitHeaders writes them as Envoy's own DRAFT_VERSION_03 option does.
func (d *Decision) addXRateLimitHeaders(shown []*Check, tightest *Check) {
	status := tightest.status()
	limits := []string{strconv.FormatUint(uint64(status.Amount), 10)}
	for _, c := range shown {
		if c.countsPlaces() {
			continue // it has no window
		}
		q := c.quotaIn(c.statusStep())
		policy := fmt.Sprintf("%d;w=%d", saturated(q.amount), q.windowSeconds(c.Limit.Unit))
		if name := c.Limit.PublicName(); name != "" {
			policy += ";name=" + quote(name)
		}
		limits = append(limits, policy)
	}
	names := config.LimitHeaders{Limit: "x-ratelimit-limit", Remaining: "x-ratelimit-remaining", Reset: "x-ratelimit-reset"}
	d.Response.ResponseHeaders = appendStatusHeaders(d.Response.ResponseHeaders, &names, strings.Join(limits, ", "), &status)
}
