package estimated

import (
	"bytes"
	"io"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodTakesNoUsageFromAnotherClass(t *testing.T) {
	const day = 24 * time.Hour
	for name, test := range map[string]struct {
		period, floodPeriod time.Duration
		registered          bool
		callers             int
	}{
		"registered":                  {time.Minute, 30 * day, true, 300},
		"monthly":                     {30 * day, day, false, 300},
		"brief, in the class's share": {time.Minute, 30 * day, false, 40},
	} {
		c := newCluster(t, 1)
		kept := func(caller int, units float64) backend.Request {
			r := request("kept"+strconv.Itoa(caller), 10, test.period, units)
			r.Registered = test.registered
			return r
		}
		flood := func(name string) {
			c.stores[0].MaxBuckets = 500
			for i := range 1000 {
				c.count(0, 3, request(name+strconv.Itoa(i), 10, test.floodPeriod, 5))
			}
		}
		for caller := range test.callers {
			c.count(0, 1, kept(caller, 1))
		}
		flood("before")

		var snapshot bytes.Buffer
		testenv.Must(t, c.stores[0].Save(&snapshot))
		c = newCluster(t, 1)
		testenv.Must(t, c.stores[0].Restore(io.NewSectionReader(bytes.NewReader(snapshot.Bytes()), 0, int64(snapshot.Len()))))
		flood("after")

		forgotten := 0
		for caller := range test.callers {
			forgotten += c.count(0, 1, kept(caller, 10))
		}
		c.equal(name+": the callers who lost their usage", forgotten, 0)
	}
}

func TestABriefLimitHoldsInATableThatIsFullOfHigherClasses(t *testing.T) {
	c := newCluster(t, 1)
	c.stores[0].MaxBuckets = 1000
	for i := range 2000 {
		c.count(0, 1, request("monthly"+strconv.Itoa(i), 10, 30*24*time.Hour, 9))
	}
	admitted := 0
	for i := range 1600 {
		c.count(0, 1, request(strconv.Itoa(i), 10, time.Minute, 2))
		if i%8 == 0 {
			admitted += c.count(0, 1, request("caller", 10, time.Minute, 1))
		}
	}
	c.equal("the caller's calls", admitted, 10)
}
