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
	listsLimits := decider.Answers.IETF || decider.Answers.XRateLimit
	if !listsLimits || decider.Answers.Shadow {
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
		c := &d.Checks[i]
		// The wait is for the culprit's group, if it has one, so all of that must have room.
		isAvoidable := d.IsQuota(c.Item) && c.Request.Quota != d.Culprit.Request.Quota
		mustPass := c.Enforced() && !isAvoidable
		if mustPass && c.Limit.Always && c.isSpent() {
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
	var ofGroups []*Check // the tightest of each quota group
	for item := range d.Verdicts {
		if d.isBypassed(item) {
			continue
		}
		var own *Check
		for i := range d.Verdicts[item].Checks {
			if c := &d.Verdicts[item].Checks[i]; !c.Shadow && c.isAdvertised() {
				shown, c = show(shown, c)
				own = tighterOf(own, c)
			}
		}
		if !d.IsQuota(item) {
			tightest = tighterOf(tightest, own)
			continue
		}
		if own == nil {
			continue
		}
		group := slices.IndexFunc(ofGroups, func(c *Check) bool { return c.Request.Quota == own.Request.Quota })
		if group < 0 {
			ofGroups = append(ofGroups, own)
		} else {
			ofGroups[group] = tighterOf(ofGroups[group], own)
		}
	}
	// Of the groups, the one with the most room binds.
	var alternative *Check
	for _, c := range ofGroups {
		if alternative == nil || alternative.speaksBefore(c) {
			alternative = c
		}
	}
	tightest = tighterOf(tightest, alternative)
	if d.Over && d.Culprit.isAdvertised() {
		tightest = d.Culprit
	}
	if len(shown) == maxPolicies && !slices.Contains(shown, tightest) {
		// The list is full, and the limit that binds must be in it.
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
	// These are copies, since observers must still see each descriptor's own price.
	line := *c.Line
	line.Hits = 1
	line.Cost = config.One
	line.Weight = min(shown[i].callPrice()+c.callPrice(), config.MaxAmount)
	line.WeightRest = 0
	both := *c
	both.Line = &line
	shown[i] = &both
	return shown, &both
}

// addIETFHeaders follows draft-ietf-httpapi-ratelimit-headers-10, whose unit is the request.
func (d *Decision) addIETFHeaders(shown []*Check) {
	const largestInteger = 999_999_999_999_999 // of a Structured Field
	var policies, states []string
	uses := map[string]int{}
	for _, c := range shown {
		name := c.Limit.Label
		uses[name]++
		if uses[name] > 1 {
			// The two headers are matched by name, so each name must differ.
			name += " #" + strconv.Itoa(uses[name])
		}
		told := c.advertisedIn(c.callPrice())
		if c.Result.Denied {
			// A guard or a full queue can refuse a call that the bucket has room for.
			told.remaining = 0
		}
		measure := `qu="concurrent-requests"`
		if !c.countsPlaces() {
			measure = "w=" + strconv.FormatInt(min(told.windowSeconds(c.Limit.Unit), largestInteger), 10)
		}
		policies = append(policies, fmt.Sprintf("%s;q=%d;%s", quote(name), min(told.amount, largestInteger), measure))
		states = append(states, fmt.Sprintf("%s;r=%d;t=%d", quote(name), min(told.remaining, largestInteger), c.secondsToMore()))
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
		told := c.advertisedIn(c.statusStep())
		policy := fmt.Sprintf("%d;w=%d", saturated(told.amount), told.windowSeconds(c.Limit.Unit))
		if name := c.Limit.PublicName(); name != "" {
			policy += ";name=" + quote(name)
		}
		limits = append(limits, policy)
	}
	names := config.LimitHeaders{Limit: "x-ratelimit-limit", Remaining: "x-ratelimit-remaining", Reset: "x-ratelimit-reset"}
	d.Response.ResponseHeaders = appendStatusHeaders(d.Response.ResponseHeaders, &names, strings.Join(limits, ", "), &status)
}
