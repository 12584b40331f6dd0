package memory

import (
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestSavedAllowanceOutlastsAFloodOfLightlyUsedBuckets(t *testing.T) {
	clock := testenv.NewClock()
	store := New(100, clock.Now)
	plain := backend.Shape{Capacity: 300, Price: 1, Period: 60e6, Gain: 100, Every: 60e6}
	savesUp := plain
	savesUp.Spent = 200
	admits := func(key string, shape *backend.Shape, cost int64) bool {
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{{Key: []byte(key), Shape: shape, Cost: cost}}, results))
		return !results[0].Denied
	}

	admits("saver", &savesUp, 1)
	clock.Advance(time.Hour)
	admits("saver", &savesUp, 1)
	for i := range 2000 {
		admits(strconv.Itoa(i), &plain, 10)
	}
	if !admits("saver", &savesUp, 299) {
		t.Error("what was saved has been evicted")
	}
}
