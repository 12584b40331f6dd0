package redis

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const oneDay = 24 * time.Hour

func cycleShape(zone *time.Location, months, day int, amount int64) *backend.Shape {
	return &backend.Shape{
		Algorithm: backend.FixedWindow,
		Capacity:  backend.MaxCapacity,
		Price:     float64(backend.MaxCapacity) / float64(amount),
		Period:    int64(months) * (30 * oneDay).Microseconds(),
		Calendar:  backend.Calendar{Zone: zone, Months: months, CycleDay: day},
	}
}

func TestLuaAndGoAgreeOnCycles(t *testing.T) {
	zone, err := time.LoadLocation("America/Santiago")
	testenv.Must(t, err)
	clock := testenv.NewClock()
	start := clock.Now()
	remote := open(t, Options{URL: testenv.StartRedis(t).URL(), Clock: clock.Now})
	for seed := range uint64(20) {
		clock.Set(start)
		random := rand.New(rand.NewPCG(seed, 2))
		local := memory.New(1000, clock.Now)
		months := 1 + random.IntN(2)
		var shape *backend.Shape
		var reading backend.Reading
		for step := range 200 {
			clock.Advance(time.Duration(random.IntN(12)) * oneDay >> random.IntN(3))
			if shape == nil || random.IntN(4) == 0 {
				shape = cycleShape(zone, months, 1+random.IntN(31), 10+10*random.Int64N(3))
			}
			requests := make([]backend.Request, 1+random.IntN(3))
			for i := range requests {
				r := backend.Request{Key: fmt.Appendf(nil, "{%d}", seed), Shape: shape, Cost: random.Int64N(shape.Capacity / 3)}
				switch n := random.IntN(20); {
				case n < 5:
					r.Op = backend.Op(n)
				case n == 5:
					r.Op = backend.Refund
					r.Undoes = reading
				case n == 6:
					r.Always = true
					r.Undoes = reading
				}
				requests[i] = r
			}
			want := make([]backend.Result, len(requests))
			got := make([]backend.Result, len(requests))
			testenv.Must(t, errors.Join(local.Take(time.Time{}, requests, want), remote.Take(time.Time{}, requests, got)))
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, step %d: %+v\nLua: %+v\nGo:  %+v", seed, step, requests, got, want)
			}
			reading = want[0].Reading
		}
	}
}

func TestOnlyACyclesKeyOutlivesItsWindow(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL(), Clock: testenv.NewClock().Now})
	// It is 28 days to the end of January.
	for cycleDay, wantDays := range map[int]time.Duration{0: 28, 1: 28 + 32} {
		key := fmt.Sprintf("{%d}", cycleDay)
		requests := []backend.Request{{Key: []byte(key), Shape: cycleShape(time.UTC, 1, cycleDay, 10), Cost: 1}}
		testenv.Must(t, store.Take(time.Time{}, requests, make([]backend.Result, 1)))
		ttl := server.Client.TTL(t.Context(), storage.KeyPrefix+key).Val()
		if (ttl - wantDays*oneDay).Abs() > oneDay {
			t.Errorf("with the cycle day %d, the key lasts %v", cycleDay, ttl)
		}
	}
}
