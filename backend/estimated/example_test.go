package estimated_test

import (
	"fmt"
	"log"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
)

// A replica that is alone admits the limit in any trailing minute. To share the limit with
// others, set Options.Board and Options.Replicas from a Redis store, call SetInterval, and
// keep Run going in a goroutine.
func Example() {
	now := time.Date(2027, 1, 4, 0, 0, 0, 0, time.UTC)
	store := estimated.New(estimated.Options{MaxBuckets: 1000, Now: func() time.Time { return now }})

	shape := &backend.Shape{Algorithm: backend.Estimated, Capacity: 100, Price: 1, Period: time.Minute.Microseconds()}
	offer := func(calls int) (admitted int) {
		requests := []backend.Request{{Key: []byte("api"), Shape: shape, Cost: 1}}
		results := make([]backend.Result, len(requests))
		for range calls {
			if err := store.Take(time.Time{}, requests, results); err != nil {
				log.Fatal(err)
			}
			if backend.Admits(requests, results) {
				admitted++
			}
		}
		return admitted
	}

	fmt.Println("at first:", offer(70))
	now = now.Add(30 * time.Second)
	fmt.Println("after 30 s:", offer(200))
	now = now.Add(30 * time.Second)
	fmt.Println("after 60 s:", offer(200))
	// Output:
	// at first: 70
	// after 30 s: 30
	// after 60 s: 70
}
