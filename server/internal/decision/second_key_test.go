package decision

import "testing"

func TestALimitWithTwoBucketsReportsTheFuller(t *testing.T) {
	const (
		warning = "{unit: hour, requests_per_unit: 3, algorithm: fixed_window, on_exceeded: {action: flag}}"
		denial  = "{unit: hour, requests_per_unit: 7, algorithm: fixed_window}"
		both    = "descriptors: [{key: k, rate_limits: [" + warning + ", " + denial + "]}]"
	)
	onBothBackends(t, both, func(r *rig) {
		r.call("k=1 x2")
		// Alone, the limit has only the first of its two buckets, so the second keeps its usage.
		r.load("descriptors: [{key: k, rate_limit: " + denial + "}]")
		r.resetUsage("k=1")
		r.load(both)
		// Neither bucket has room for another such call, and both end with the same window.
		r.equal("what is left", r.call("k=1 x5").GetStatuses()[0].GetLimitRemaining(), uint32(0))
	})
}
