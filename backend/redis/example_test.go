package redis_test

import (
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/redis"
)

// Every process that runs this against the same Redis draws on the same bucket.
func Example() {
	store, err := redis.Open(redis.Options{
		URL:     "redis://localhost:6379",
		Timeout: 50 * time.Millisecond,
		Log:     slog.Default(),
	})
	if err != nil {
		log.Fatal(err) // The options are bad. A Redis that is down is not an error here.
	}
	defer store.Close()

	// The bucket holds 60 tokens, and regains one each second.
	perMinute := &backend.Shape{
		Algorithm: backend.TokenBucket,
		Capacity:  60,
		Price:     1,
		Period:    time.Minute.Microseconds(),
		Gain:      1,
		Every:     time.Second.Microseconds(),
	}
	requests := []backend.Request{{Key: []byte("{user=alice}"), Shape: perMinute, Cost: 1}}
	results := make([]backend.Result, len(requests))

	err = store.Take(time.Time{}, requests, results)
	switch {
	case err != nil:
		fmt.Println("no answer:", redis.Cause(err))
	case backend.Admits(requests, results):
		fmt.Println("allowed, with", perMinute.Capacity-results[0].Used, "left")
	default:
		fmt.Println("denied; try again in", results[0].Wait)
	}
}
