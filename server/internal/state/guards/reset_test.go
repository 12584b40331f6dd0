package guards

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAResetReachesAReplicaBeforeTheCallersNextCall(t *testing.T) {
	clock := testenv.NewClock()
	exact := memory.New(10, clock.Now)
	replica := New(Options{Exact: exact, Now: clock.Now, Most: 10, Tripped: func() {}})
	shape := &backend.Shape{Algorithm: backend.Acceleration, Capacity: 5, Price: 1, Period: time.Hour.Microseconds(), Every: (4 * time.Hour).Microseconds()}
	denies := func(store backend.Store, op backend.Op, cost int64) bool {
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{{Key: []byte("k"), Shape: shape, Op: op, Cost: cost, Always: true}}, results))
		replica.Send()
		return results[0].Denied
	}
	denies(replica, backend.Take, 1)
	clock.Advance(time.Hour)
	denies(replica, backend.Take, 10)
	if replica.Send(); !denies(replica, backend.Take, 1) {
		t.Fatal("the guard did not trip")
	}
	denies(exact, backend.Reset, 0)
	if denies(replica, backend.Take, 1) {
		t.Error("the guard still holds after a reset")
	}
}
