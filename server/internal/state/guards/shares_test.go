package guards

import (
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodLeavesOtherGuardsActing(t *testing.T) {
	clock := testenv.NewClock()
	replica := New(Options{Exact: memory.New(1000, clock.Now), Now: clock.Now, Most: 20, Tripped: func() {}, Overflowed: func() {}})
	shape := &backend.Shape{Algorithm: backend.Acceleration, Capacity: 5, Price: 1, Period: time.Hour.Microseconds(), Every: (4 * time.Hour).Microseconds()}
	denies := func(key string, cost int64) bool {
		request := backend.Request{Key: []byte(key), Shape: shape, Cost: cost, Always: true, Registered: key == "{noisy|+known}"}
		results := make([]backend.Result, 1)
		testenv.Must(t, replica.Take(time.Time{}, []backend.Request{request}, results))
		return results[0].Denied
	}
	flood := func(cost int64) {
		for i := range 50 {
			denies("{noisy|+"+strconv.Itoa(i)+"}", cost)
		}
	}
	others := []string{"{quiet|+1}", "{noisy|ip=1}", "{noisy|+known}"}
	// The flood fills both tables before the others come.
	for _, cost := range []int64{1, 10} {
		flood(cost)
		replica.Send()
		flood(0)
		for _, key := range others {
			denies(key, cost)
		}
		replica.Send()
		if cost == 1 {
			clock.Advance(time.Hour)
		}
	}
	for _, key := range others {
		if !denies(key, 1) {
			t.Errorf("the guard of %s did not trip", key)
		}
	}
	if len(replica.tripped) != 20+len(others) {
		t.Errorf("%d guards are tripped", len(replica.tripped))
	}
}
