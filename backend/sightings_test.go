package backend_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// daily asks for some of a bucket of 90 a day.
func daily(key string, cost int64) backend.Request {
	shape := &backend.Shape{Algorithm: backend.FixedWindow, Capacity: 90, Price: 1, Period: (24 * time.Hour).Microseconds()}
	return backend.Request{Key: []byte(key), Shape: shape, Cost: cost}
}

func TestAFloodOfSpentBucketsPushesOutOnlyItsOwn(t *testing.T) {
	for name, flood := range map[string]string{
		"another domain's consumers": "{other|+%d}daily|",
		"ids with no record":         "{d|+x%d}daily|",
		"addresses":                  "{d|ip=%d}",
		"one consumer's users":       "{d|+greedy}each|user=%d|",
	} {
		t.Run(name, func(t *testing.T) {
			down := false
			overflows := 0
			store := outage(testenv.NewClock(), &down)
			store.Overflowed = func() { overflows++ }
			const consumers, flooded = 1000, 200_000
			for i := range flooded {
				if i%(flooded/consumers) == 0 {
					request := daily(fmt.Sprintf("{d|+%d}daily|", i), 89)
					request.Registered = name == "ids with no record"
					_, _, _ = decide(store, request)
				}
				_, _, _ = decide(store, daily(fmt.Sprintf(flood, i), 90))
			}
			down = true
			forgotten := 0
			for i := 0; i < flooded; i += flooded / consumers {
				if admitted, _, _ := decide(store, daily(fmt.Sprintf("{d|+%d}daily|", i), 1)); admitted {
					forgotten++
				}
			}
			if forgotten > 0 || overflows < flooded-131_072 {
				t.Errorf("%d consumers were forgotten, in %d overflows", forgotten, overflows)
			}
		})
	}
}

func TestAShareOfAGuardForgetsAsSoonAsTheGuard(t *testing.T) {
	clock := testenv.NewClock()
	store := outage(clock, new(true))
	shape := &backend.Shape{Algorithm: backend.Acceleration, Capacity: 30, Price: 1, Period: 1e6, Every: 7e6}
	_, _, _ = decide(store, backend.Request{Key: []byte("a"), Shape: shape, Cost: 1})
	clock.Advance(8 * time.Second)
	for range 3 {
		if admitted, _, _ := decide(store, backend.Request{Key: []byte("a"), Shape: shape, Cost: 10}); !admitted {
			t.Fatal("a caller who starts afresh was compared with a second long past")
		}
	}
}
