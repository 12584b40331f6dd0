package redis

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestLuaAndGoAgreeOnPlacesAndGuards(t *testing.T) {
	clock := testenv.NewClock()
	remote := open(t, Options{URL: testenv.StartRedis(t).URL(), Clock: clock.Now})
	for seed := range uint64(12) {
		random, local := rand.New(rand.NewPCG(seed, 4)), memory.New(1000, clock.Now)
		shapes := []*backend.Shape{
			{Algorithm: backend.Concurrent, Capacity: 1 + random.Int64N(12), Price: 1, Period: 20e6},
			{Algorithm: backend.Acceleration, Capacity: 2 + random.Int64N(6), Spent: random.Int64N(12), Price: 1, Period: 3e6, Every: 12e6},
			{Capacity: 6, Price: 1, Period: 6e6, Gain: 1, Every: 1e6},
		}
		var held []backend.Request
		for step := range 400 {
			clock.Advance(time.Duration(magnitude(random, 1<<24)) * time.Microsecond / 2)
			var requests []backend.Request
			for range 1 + random.IntN(3) {
				key := random.IntN(len(shapes))
				r := backend.Request{Key: fmt.Appendf(nil, "{%d}%d", seed, key), Shape: shapes[key], Cost: 1, Place: uint64(step + 1), Always: key == 1 && random.IntN(3) > 0, Advisory: random.IntN(6) == 0}
				switch n := random.IntN(60); {
				case n < 3 || n == 3 && len(requests) == 0:
					r.Op = []backend.Op{backend.Probe, backend.Probe, backend.Peek, backend.Reset}[n]
				case n < 16 && len(held) > 0 && len(requests) == 0:
					r = held[len(held)-1-random.IntN(min(len(held), 8))] // perhaps again, or too late
				}
				requests = append(requests, r)
			}
			want, got := make([]backend.Result, len(requests)), make([]backend.Result, len(requests))
			testenv.Must(t, errors.Join(local.Take(time.Time{}, requests, want), remote.Take(time.Time{}, requests, got)))
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, step %d: %+v\nLua: %+v\nGo:  %+v", seed, step, requests, got, want)
			}
			for i, r := range requests {
				if r.Shape != shapes[2] && r.Op == backend.Take && backend.Admits(requests, want) {
					r.Op, r.Undoes = backend.Refund, want[i].Reading
					held = append(held, r)
				}
			}
		}
	}
}

func TestAPlaceIsNotLeftHeldByAStall(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	shape := &backend.Shape{Algorithm: backend.Concurrent, Capacity: 5, Price: 1, Period: 3600e6}
	send := func(op backend.Op, place uint64, deadline time.Time) error {
		return store.Take(deadline, []backend.Request{{Key: []byte("{a}"), Shape: shape, Cost: 1, Op: op, Place: place}}, make([]backend.Result, 1))
	}
	testenv.Must(t, errors.Join(send(backend.Take, 1, time.Time{}), send(backend.Take, 2, time.Time{})))

	// The answer to one is lost, and the free of another is turned away.
	server.Signal(syscall.SIGSTOP)
	lane, _ := store.laneFor("", false)
	lost := send(backend.Take, 3, time.Now().Add(20*time.Millisecond))
	lane.breaker.open.Store(true)
	refused := send(backend.Refund, 1, time.Time{})
	if !errors.Is(lost, errTimeout) || !errors.Is(refused, errBreakerOpen) {
		t.Fatalf("got %v and %v", lost, refused)
	}
	server.Signal(syscall.SIGCONT)
	lane.breaker.open.Store(false)
	testenv.Eventually(t, "only the second is held", func() bool {
		return slices.Equal(server.Client.ZRange(t.Context(), storage.KeyPrefix+"{a}", 0, -1).Val(), []string{"2"})
	})
}
