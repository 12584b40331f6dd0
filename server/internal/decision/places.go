package decision

import (
	"math/rand/v2"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// countsPlaces reports whether the limit is on requests in flight.
func (c *Check) countsPlaces() bool { return c.Limit.Algorithm == backend.Concurrent }

// namePlaces names the places that a try asks for. Each try has its own name, since
// the store frees the places of one whose answer it lost.
func (d *Decision) namePlaces() {
	name := rand.Uint64()>>11 | 1
	for _, c := range d.buckets {
		if c.countsPlaces() && c.Request.Op == backend.Take {
			c.Request.Place = name
		}
	}
}

// holdsPlace reports whether the bucket gave an admitted call a place.
func (c *Check) holdsPlace() bool {
	return c.countsPlaces() && c.Request.Op == backend.Take && !c.Result.Denied &&
		(!c.Result.Fallback || c.Request.OnError == backend.FailLocal)
}

// placeHolders returns a check for each place of an admitted call. Descriptors that
// share a bucket have one between them.
func (d *Decision) placeHolders() (holders []*Check) {
	seen := map[string]bool{}
	for i := 0; d.asksForPlaces && i < len(d.buckets); i++ {
		if c := &d.buckets[i]; c.holdsPlace() && !seen[string(c.Request.Key)] {
			holders, seen[string(c.Request.Key)] = append(holders, c), true
		}
	}
	return holders
}

// places returns an admitted call's, for its receipt.
func (d *Decision) places() (places []receipt.Charge) {
	for _, c := range d.placeHolders() {
		places = append(places, receipt.Charge{
			Key: string(c.Request.Key), Rule: d.MetricName(c.Item), Label: c.Limit.Label, Limit: c.limitForReceipt(),
			Place: c.Request.Place, Reading: c.Result.Reading, Mirror: c.Mirror,
		})
	}
	return places
}

// givePlacesBack is for an admitted call whose caller has gone, and so will never
// bring its receipt.
func (decider *Decider) givePlacesBack(d *Decision) {
	for _, c := range d.placeHolders() {
		r := *c.Request
		r.Op, r.Undoes, r.Quota = backend.Refund, c.Result.Reading, 0
		decider.takeOne(r, time.Time{})
	}
}
