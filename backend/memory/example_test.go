package memory_test

import (
	"fmt"
	"log"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
)

// A token bucket holds two calls, and regains one each second.
func Example() {
	now := time.Date(2027, 1, 4, 0, 0, 0, 0, time.UTC)
	store := memory.New(1000, func() time.Time { return now })

	second := time.Second.Microseconds()
	shape := &backend.Shape{Algorithm: backend.TokenBucket, Capacity: 2, Price: 1, Period: second, Gain: 1, Every: second}
	call := func() {
		requests := []backend.Request{{Key: []byte("user=alice"), Shape: shape, Cost: 1}}
		results := make([]backend.Result, len(requests))
		if err := store.Take(time.Time{}, requests, results); err != nil {
			log.Fatal(err)
		}
		fmt.Println("denied:", results[0].Denied, "wait:", results[0].Wait)
	}

	call()
	call()
	call()
	now = now.Add(time.Second)
	call()
	// Output:
	// denied: false wait: 0s
	// denied: false wait: 0s
	// denied: true wait: 1s
	// denied: false wait: 0s
}
