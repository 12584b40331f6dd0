package decision

import (
	"math/rand/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// namePlaces names the places that a try asks for. Each try has its own name, since
// the store frees the places of one whose answer it lost.
func (d *Decision) namePlaces() {
	if !d.asksForPlaces {
		return
	}
	// Lua's numbers are exact to 53 bits, and 0 stands for no name.
	name := (rand.Uint64() >> (64 - 53)) | 1
	for _, c := range d.buckets {
		if c.countsPlaces() && c.Request.Op == backend.Take {
			c.Request.Place = name
		}
	}
}

// holdsPlace reports whether the bucket gave an admitted call a place.
func (c *Check) holdsPlace() bool {
	asked := c.countsPlaces() && c.Request.Op == backend.Take
	return asked && !c.Result.Denied && !c.InSpentGroup && c.wasCounted()
}

// placeHolders returns a check for each place of an admitted call. Descriptors that
// share a bucket have one between them.
func (d *Decision) placeHolders() (holders []*Check) {
	if !d.asksForPlaces {
		return nil
	}
	seen := map[string]bool{}
	for i := range d.buckets {
		c := &d.buckets[i]
		if c.holdsPlace() && !seen[string(c.Request.Key)] {
			seen[string(c.Request.Key)] = true
			holders = append(holders, c)
		}
	}
	return holders
}

// appendPlaces appends an admitted call's places, as its receipt lists them.
func (d *Decision) appendPlaces(places []receipt.Charge) []receipt.Charge {
	for _, c := range d.placeHolders() {
		places = append(places, receipt.Charge{
			Key:     lent(c.Request.Key),
			Rule:    d.MetricName(c.Item),
			Label:   c.Limit.Label,
			Limit:   c.limitForReceipt(),
			Place:   c.Request.Place,
			Reading: c.Result.Reading,
			Mirror:  c.isFurtherBucket(),
		})
	}
	return places
}
