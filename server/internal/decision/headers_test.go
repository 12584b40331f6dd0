package decision

import "testing"

func TestOptionalHeaders(t *testing.T) {
	r := inMemory(t, `descriptors:
- key: k
  rate_limits:
  - {unit: minute, requests_per_unit: 2}
  - {name: 'a "día"', unit: day, requests_per_unit: 50}
- {key: trial, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}`)
	r.equal("the default headers", len(r.call("k=1").GetResponseHeadersToAdd()), 0)

	r.Answers.IETF, r.Answers.XRateLimit = true, true
	r.call("k=1")
	headers := r.call("k=1", "trial=1").GetResponseHeadersToAdd()
	for name, want := range map[string]string{
		"retry-after":           "30",
		"ratelimit-policy":      `"minute";q=2;w=60, "a \"d%C3%ADa\"";q=50;w=86400`,
		"ratelimit":             `"minute";r=0;t=30, "a \"d%C3%ADa\"";r=48;t=1728`,
		"x-ratelimit-limit":     `2, 2;w=60, 50;w=86400;name="a \"d%C3%ADa\""`,
		"x-ratelimit-remaining": "0",
		"x-ratelimit-reset":     "30",
	} {
		r.equal(name, header(headers, name), want)
	}
}

func TestGlobalShadowModeReportsAndAllows(t *testing.T) {
	r := inMemory(t, oneLimit("unit: hour, requests_per_unit: 1"))
	r.Answers.Shadow = true
	r.call("k=1")
	response := r.expect("OK: OVER_LIMIT 0/1 3600s", "k=1")
	r.equal("the action", note(response, "action"), "shadow")
	r.equal("the headers", len(response.GetResponseHeadersToAdd()), 0)
}
