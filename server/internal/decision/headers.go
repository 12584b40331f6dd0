package decision

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/wire"
)

// maxPolicies keeps a header that lists limits within what proxies accept.
const maxPolicies = 16

func (e *Decider) addHeaders(d *Decision) {
	r := &d.Response
	if r.Denied && e.Answers.RetryAfter && !slices.ContainsFunc(r.ResponseHeaders, isRetryAfter) {
		d.addHeader("retry-after", strconv.FormatInt(r.Statuses[d.Culprit.Item].Reset, 10))
	}
	if e.Answers.Response.On {
		r.ResponseHeaders = d.appendLimitHeaders(r.ResponseHeaders, &e.Answers.Response)
	}
	if e.Answers.Request.On {
		r.RequestHeaders = d.appendLimitHeaders(r.RequestHeaders, &e.Answers.Request)
	}
	if !e.Answers.IETF && !e.Answers.XRateLimit || e.Answers.Shadow {
		return
	}
	shown, tightest := d.publicChecks()
	if len(shown) == 0 {
		return
	}
	if e.Answers.IETF {
		d.addIETFHeaders(shown, tightest)
	}
	if e.Answers.XRateLimit {
		d.addXRateLimitHeaders(shown, tightest)
	}
}

func isRetryAfter(h config.Header) bool { return h.Name == "retry-after" }

func (d *Decision) addHeader(name, value string) {
	d.Response.ResponseHeaders = append(d.Response.ResponseHeaders, config.Header{Name: name, Value: value})
}

// appendLimitHeaders describes the status that envoyproxy/ratelimit would: the
// last ordinary one that is over, or else the first with the least remaining.
func (d *Decision) appendLimitHeaders(headers []config.Header, names *config.LimitHeaders) []config.Header {
	var chosen *wire.Status
	least := uint32(math.MaxUint32)
	for i := range d.Response.Statuses {
		if status := &d.Response.Statuses[i]; status.Over && !d.IsQuota(i) {
			chosen, least = status, 0
		} else if status.Unit != 0 && status.Remaining < least {
			chosen, least = status, status.Remaining
		}
	}
	if chosen == nil {
		return headers
	}
	return appendStatusHeaders(headers, names, strconv.FormatUint(uint64(chosen.Amount), 10), chosen)
}

func appendStatusHeaders(headers []config.Header, names *config.LimitHeaders, limit string, status *wire.Status) []config.Header {
	return append(headers,
		config.Header{Name: names.Limit, Value: limit},
		config.Header{Name: names.Remaining, Value: strconv.FormatUint(uint64(status.Remaining), 10)},
		config.Header{Name: names.Reset, Value: strconv.FormatInt(status.Reset, 10)})
}

// publicChecks returns the limits that clients are told of, and the one that binds.
func (d *Decision) publicChecks() (shown []*Check, tightest *Check) {
	for i := range d.Checks {
		c := &d.Checks[i]
		if c.Shadow {
			continue
		}
		if tightest == nil || c.room() < tightest.room() {
			tightest = c
		}
		if len(shown) < maxPolicies {
			shown = append(shown, c)
		}
	}
	if d.Over {
		tightest = d.Culprit
	}
	if len(shown) == maxPolicies && !slices.Contains(shown, tightest) {
		shown[maxPolicies-1] = tightest
	}
	return shown, tightest
}

// addIETFHeaders follows draft-ietf-httpapi-ratelimit-headers-10.
func (d *Decision) addIETFHeaders(shown []*Check, tightest *Check) {
	var policies []string
	var state string
	uses := map[string]int{}
	for _, c := range shown {
		limit := c.Limit
		name := limit.Label
		if uses[name]++; uses[name] > 1 {
			name += " #" + strconv.Itoa(uses[name])
		}
		policies = append(policies, fmt.Sprintf("%s;q=%d;w=%d", quote(name), limit.Amount/config.One, Seconds(limit.Period())))
		if c == tightest {
			state = fmt.Sprintf("%s;r=%d;t=%d", quote(name), c.Remaining()/config.One, c.status().Reset)
		}
	}
	d.addHeader("ratelimit-policy", strings.Join(policies, ", "))
	d.addHeader("ratelimit", state)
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
		limit := c.Limit
		policy := fmt.Sprintf("%d;w=%d", whole(limit.Amount), Seconds(limit.Period()))
		if name := limit.PublicName(); name != "" {
			policy += ";name=" + quote(name)
		}
		limits = append(limits, policy)
	}
	names := config.LimitHeaders{Limit: "x-ratelimit-limit", Remaining: "x-ratelimit-remaining", Reset: "x-ratelimit-reset"}
	d.Response.ResponseHeaders = appendStatusHeaders(d.Response.ResponseHeaders, &names, strings.Join(limits, ", "), &status)
}
