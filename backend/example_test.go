package backend_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
)

// perDay returns a limit of so many calls a day, each of which costs one token.
func perDay(calls int64) *backend.Shape {
	day := (24 * time.Hour).Microseconds()
	return &backend.Shape{Algorithm: backend.SlidingLog, Capacity: calls, Price: 1, Period: day}
}

// A call under two limits is charged to both or to neither.
func Example() {
	var store backend.Store = memory.New(1000, time.Now)
	requests := []backend.Request{
		{Key: []byte("user=alice"), Shape: perDay(2), Cost: 1},
		{Key: []byte("team=red"), Shape: perDay(10), Cost: 1},
	}
	results := make([]backend.Result, len(requests))
	for range 3 {
		if err := store.Take(time.Time{}, requests, results); err != nil {
			log.Fatal(err)
		}
		fmt.Println("admitted:", backend.Admits(requests, results), "user:", results[0].Used, "team:", results[1].Used)
	}
	// Output:
	// admitted: true user: 1 team: 1
	// admitted: true user: 2 team: 2
	// admitted: false user: 2 team: 2
}

type unreachable struct{}

func (unreachable) Take(time.Time, []backend.Request, []backend.Result) error {
	return errors.New("unreachable")
}

// While the shared store is away, one replica of three admits a third of the limit.
func ExampleFallback() {
	store := &backend.Fallback{
		Shared:   unreachable{},
		Local:    memory.New(1000, time.Now),
		Replicas: func() int { return 3 },
		Failed:   func(error) {},
	}
	requests := []backend.Request{{Key: []byte("user=alice"), Shape: perDay(30), Cost: 1, OnError: backend.FailLocal}}
	results := make([]backend.Result, len(requests))
	admitted := 0
	for range 30 {
		if err := store.Take(time.Time{}, requests, results); err != nil {
			log.Fatal(err)
		}
		if backend.Admits(requests, results) {
			admitted++
		}
	}
	fmt.Println(admitted, "of 30 admitted")
	// Output: 10 of 30 admitted
}
