package redis

import (
	"cmp"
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

// varyPlainly makes a charge into any kind of request that take_plain.lua knows, now and then.
func varyPlainly(random *rand.Rand, r *backend.Request, earlier backend.Reading) {
	switch random.IntN(16) {
	case 0:
		r.Op = backend.Probe
	case 1:
		r.Op = backend.Peek
	case 2:
		r.Cost = 0
	case 3:
		r.Advisory = true
	case 4:
		r.Always = true
	case 5:
		r.Always, r.Advisory, r.Undoes, r.Overdraft = true, true, earlier, 128*r.Shape.Capacity
	case 6:
		r.Op = backend.Refund
	case 7, 8:
		r.Op, r.Undoes = backend.Refund, earlier
	}
}

// This is the other half of TestLuaAndGoAgreeToTheToken, whose calls are seldom plain.
func TestThePlainLoopAgreesWithGo(t *testing.T) {
	clock := testenv.NewClock()
	remote := open(t, Options{URL: testenv.StartRedis(t).URL(), Clock: clock.Now})
	for seed := range uint64(60) {
		random, local := rand.New(rand.NewPCG(seed, 2)), memory.New(1000, clock.Now)
		var shapes [6]*backend.Shape
		var readings [6]backend.Reading
		for step := range 150 {
			// Memory forgets an emptied bucket at once, and Redis would find it again after a step back.
			stepsBack := seed%3 == 0
			clock.Advance(time.Duration(magnitude(random, 1<<49)%30e6-2e5*int64(bit(stepsBack))) * time.Microsecond)
			var requests []backend.Request
			keys := random.Perm(len(shapes))[:1+random.IntN(3)]
			for _, key := range keys {
				if shapes[key] == nil || random.IntN(25) == 0 {
					price := cmp.Or(shapes[key], &backend.Shape{Price: 1}).Price * float64(1+random.IntN(4)/3)
					shapes[key] = randomShape(random, backend.TokenBucket, 60e6)
					if s := shapes[key]; random.IntN(3) > 0 {
						s.Capacity, s.Gain, s.Every = backend.MaxCapacity, 1e9*(1+random.Int64N(9)), 60+random.Int64N(900)
					}
					shapes[key].Price, shapes[key].Stepped, shapes[key].Spent = price, false, 0
					if key >= 4 {
						shapes[key].Algorithm = backend.FixedWindow
					}
				}
				requests = append(requests, backend.Request{Key: fmt.Appendf(nil, "{%d}%d", seed, key), Shape: shapes[key], Cost: 1 + random.Int64N(shapes[key].Capacity/2+1)})
				if stepsBack {
					continue
				}
				varyPlainly(random, &requests[len(requests)-1], readings[key])
				if random.IntN(60) == 0 {
					requests[len(requests)-1].Op = backend.Reset
				}
			}
			want, got := make([]backend.Result, len(requests)), make([]backend.Result, len(requests))
			testenv.Must(t, errors.Join(local.Take(time.Time{}, requests, want), remote.Take(time.Time{}, requests, got)))
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, step %d: %+v\nLua: %+v\nGo:  %+v", seed, step, requests, got, want)
			}
			for i, key := range keys {
				readings[key] = want[i].Reading
			}
		}
	}
}

func TestThePlainLoopAgreesWithGoAcrossTheCallsOfABatch(t *testing.T) {
	clock, random := testenv.NewClock(), rand.New(rand.NewPCG(1, 3))
	remote, local := open(t, Options{URL: testenv.StartRedis(t).URL(), Clock: clock.Now}), memory.New(10_000, clock.Now)
	remote.connector.current().surveyed.Store(true)
	lane, err := remote.laneFor("", false)
	testenv.Must(t, err)
	shapes := []*backend.Shape{{Capacity: 4, Price: 1, Period: 4e6, Gain: 1, Every: 1e6}, {Capacity: 9, Price: 1, Period: 90e6, Gain: 1, Every: 10e6},
		{Algorithm: backend.FixedWindow, Capacity: 5, Price: 1, Period: 3e6},
		{Algorithm: backend.FixedWindow, Capacity: 7, Price: 1, Period: 2592e9, Calendar: backend.Calendar{Zone: time.UTC, Months: 1, CycleDay: 9}},
	}
	readings := map[string]backend.Reading{}
	for step := range 1500 {
		clock.Advance(time.Duration(random.IntN(1500)) * time.Millisecond)
		trip := lane.newTrip()
		var wanted [][]backend.Result
		for range 1 + random.IntN(8) {
			var requests []backend.Request
			// The keys in use move on, so that some are always new.
			for _, key := range random.Perm(8)[:1+random.IntN(3)] {
				key += step / 2 * 3
				requests = append(requests, backend.Request{Key: fmt.Appendf(nil, "{a}%d", key), Shape: shapes[key%len(shapes)], Cost: 1 + random.Int64N(5)/2*2})
				r := &requests[len(requests)-1]
				varyPlainly(random, r, readings[string(r.Key)])
			}
			want := make([]backend.Result, len(requests))
			testenv.Must(t, local.Take(time.Time{}, requests, want))
			for i, r := range requests {
				readings[string(r.Key)] = want[i].Reading
			}
			trip.jobs, wanted = append(trip.jobs, remote.lanes.newJob(requests, clock.Now().UnixMicro())), append(wanted, want)
		}
		jobs := slices.Clone(trip.jobs)
		trip.run(t.Context())
		for i, want := range wanted {
			got := make([]backend.Result, len(want))
			if err := jobs[i].await(time.Now().Add(time.Minute), got); err != nil || !slices.Equal(got, want) {
				t.Fatalf("step %d, call %d: %v\nLua: %+v\nGo:  %+v", step, i, err, got, want)
			}
		}
	}
}

// Only take_plain.lua overwrites a bucket in place, so that shows which way a call went.
func TestWindowsAndSettlementsGoThePlainWayAndKeepTheirTTLs(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	decade := &backend.Shape{Algorithm: backend.FixedWindow, Capacity: 100, Price: 1, Period: 3e14, Calendar: backend.Calendar{Zone: time.UTC, Months: 120}}
	ask := func(r backend.Request) backend.Result {
		r.Key, r.Shape = []byte("{a}"), decade
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{r}, results))
		return results[0]
	}
	first := ask(backend.Request{Cost: 50})
	ask(backend.Request{Cost: 10})
	ask(backend.Request{Cost: 20, Op: backend.Refund, Undoes: first.Reading})
	last := ask(backend.Request{Cost: 90, Always: true, Undoes: first.Reading})

	spare := server.Client.TTL(t.Context(), storage.KeyPrefix+"{a}").Val() - last.Reset
	if inPlace := server.Calls("setrange"); inPlace != 3 || last.Used != 130 || spare.Abs() > time.Minute {
		t.Errorf("%d writes were in place, %d is used, and the key outlives its window by %v", inPlace, last.Used, spare)
	}
}
