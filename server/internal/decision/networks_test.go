package decision

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const (
	sortedNetworks    = "10.0.0.0/8, 11.0.0.0/8, '2001:db8::/32'"
	unsortedNetworks  = "11.0.0.0/8, 10.0.0.0/8, '2001:db8::/32'"
	respelledNetworks = "'2001:DB8:0::1/32', 11.2.3.4/8, '::ffff:10.0.0.0/104', 11.0.0.0/8"

	// keyAsWritten starts the keys that the second release has for unsortedNetworks.
	keyAsWritten = "{d|ip~11.0.0.0/8%7C10.0.0.0/8%7C2001:db8::/32}"
)

func sharedBy(networks, limit string) string {
	return "descriptors: [{key: ip, value_cidr: [" + networks + "], share_threshold: true, rate_limit: {" + limit + "}}]"
}

// chargeAsWritten charges a limit of ten a day as a replica of the second release does, under
// unsortedNetworks in their order. It reports whether the hits fitted.
func (r *rig) chargeAsWritten(hits int64, algorithm backend.Algorithm, code string) bool {
	r.Helper()
	const price = backend.MaxCapacity / 10
	day := 24 * time.Hour.Microseconds()
	request := backend.Request{
		Key:   []byte(keyAsWritten + code + ":86400"),
		Shape: &backend.Shape{Algorithm: algorithm, Capacity: backend.MaxCapacity, Price: price, Period: day, Gain: backend.MaxCapacity, Every: day},
		Cost:  hits * price,
	}
	results := make([]backend.Result, 1)
	testenv.Must(r, r.Store.Take(time.Time{}, []backend.Request{request}, results))
	return !results[0].Denied
}

func TestNetworksInAnyOrderKeepTheirUsage(t *testing.T) {
	for _, limit := range []string{"unit: day, requests_per_unit: 10", "unit: day, requests_per_unit: 99, initial: 10", "max_concurrent: 10"} {
		onBothBackends(t, sharedBy(unsortedNetworks, limit), func(r *rig) {
			r.admits(3, 3, "ip=10.1.1.1")
			r.load(sharedBy(sortedNetworks, limit))
			r.admits(3, 3, "ip=11.1.1.1")
			r.load(sharedBy(respelledNetworks, limit))
			r.admits(4, 9, "ip=2001:db8::1")
		})
	}
}

func TestReorderingNetworksHoldsNothingBackAgain(t *testing.T) {
	const limit = "unit: day, requests_per_unit: 10, initial: 1"
	onBothBackends(t, sharedBy(sortedNetworks, limit), func(r *rig) {
		r.admits(1, 3, "ip=10.1.1.1")
		r.clock.Advance(24 * time.Hour)
		r.load(sharedBy(unsortedNetworks, limit))
		r.admits(10, 30, "ip=10.1.1.1")
	})
}

func TestNetworksInAnyOrderKeepTheUsageOfWhatIsBelowThem(t *testing.T) {
	rules := func(networks string) string {
		return "descriptors: [{key: ip, value_cidr: [" + networks + "], share_threshold: true, descriptors: [{key: k}]}]"
	}
	onBothBackends(t, rules(unsortedNetworks), func(r *rig) {
		r.admits(6, 6, "ip=10.1.1.1,k=a @10/DAY")
		r.load(rules(respelledNetworks))
		r.admits(4, 9, "ip=10.1.1.1,k=a @10/DAY")
	})
}

func TestNetworksShareABucketWithAnEarlierRelease(t *testing.T) {
	onBothBackends(t, sharedBy(unsortedNetworks, "unit: day, requests_per_unit: 10"), func(r *rig) {
		r.admits(2, 2, "ip=10.1.1.1")
		r.equal("whether six more fit", r.chargeAsWritten(6, backend.TokenBucket, "tb"), true)
		r.admits(2, 9, "ip=10.1.1.1")
		r.equal("whether one more fits", r.chargeAsWritten(1, backend.TokenBucket, "tb"), false)
	})
}

func TestNetworksInAnyOrderKeepTheirBan(t *testing.T) {
	const limit = "unit: second, requests_per_unit: 1, on_exceeded: {ban: {after: 1, for: 1h}}"
	onBothBackends(t, sharedBy(unsortedNetworks, limit), func(r *rig) {
		r.admits(1, 2, "ip=10.1.1.1")
		r.clock.Advance(time.Minute)
		r.load(sharedBy(respelledNetworks, limit))
		r.equal("the reason", note(r.call("ip=10.1.1.1"), "reason"), "ban")
	})
}

func TestNetworksInAnyOrderAreSettledOnce(t *testing.T) {
	const limit = "unit: day, requests_per_unit: 10, meter: m"
	rules := sharedBy(unsortedNetworks, limit) + "\nmeters: {m: {default: 1}}"
	inEachForm(t, func(t *testing.T, settling form) {
		onBothBackends(t, rules, func(r *rig) {
			r.call(settling(r.call("ip=10.1.1.1"), 4, "ip=10.1.1.1")...)
			r.admits(2, 2, "ip=10.1.1.1")
			r.load(strings.Replace(rules, unsortedNetworks, sortedNetworks, 1))
			r.admits(4, 9, "ip=10.1.1.1")
		})
	})
}

func TestNetworksKeepABanFromAnEarlierRelease(t *testing.T) {
	const limit = "unit: day, requests_per_unit: 10, on_exceeded: {ban: {after: 1, for: 1h}}"
	r := inMemory(t, sharedBy(unsortedNetworks, limit))
	id := bans.IDOf([]byte(keyAsWritten + "tb:86400"))
	policy := r.Rules().Domain("d").Nodes[0].Limits[0].OnExceeded.Ban
	r.Bans.Impose(banlist.Offence{Bucket: string(id[:]), Policy: policy, Made: func(*bans.Ban) {}})
	r.equal("the reason", note(r.call("ip=10.1.1.1"), "reason"), "ban")
}

func TestNetworksInAnyOrderKeepTheirCounter(t *testing.T) {
	const limit = "unit: day, requests_per_unit: 10, algorithm: fixed_window"
	onBothBackends(t, oneLimit(limit), func(r *rig) {
		r.options.RatelimitKeys = true
		r.load(sharedBy(unsortedNetworks, limit))
		r.admits(6, 6, "ip=10.1.1.1")
		r.admits(10, 30, "ip=10.1.1.1 @10/DAY")
		r.load(sharedBy(respelledNetworks, limit))
		r.admits(4, 9, "ip=10.1.1.1")
	})
}

func TestUsageFromAnEarlierReleaseOutlastsALaterReordering(t *testing.T) {
	codes := map[backend.Algorithm]string{
		backend.TokenBucket: "tb", backend.FixedWindow: "fw", backend.SlidingWindow: "sw", backend.SlidingLog: "sl",
	}
	for algorithm, code := range codes {
		limit := "unit: day, requests_per_unit: 10, algorithm: " + config.AlgorithmName(algorithm)
		onBothBackends(t, sharedBy(unsortedNetworks, limit), func(r *rig) {
			r.chargeAsWritten(6, algorithm, code)
			r.admits(1, 1, "ip=10.1.1.1")
			r.load(sharedBy(respelledNetworks, limit))
			r.admits(3, 9, "ip=10.1.1.1")
		})
	}
}
