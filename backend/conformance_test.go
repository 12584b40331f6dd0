package backend_test

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/test/storetest"
)

const roomForAll = 10_000

// splitInThree gives the suite's buckets a, b and c a store each, and so on round the
// alphabet. The store of one of them is Local.
func splitInThree(local byte) func(testing.TB, func() time.Time) backend.Store {
	return func(_ testing.TB, now func() time.Time) backend.Store {
		var exact, estimates [3]backend.Store
		for i := range exact {
			exact[i] = memory.New(roomForAll, now)
			estimates[i] = estimated.New(estimated.Options{MaxBuckets: roomForAll, Now: now})
		}
		among := func(stores [3]backend.Store) backend.Split {
			return func(r *backend.Request) backend.Route {
				i := r.Key[1] % 3 // the letter after the opening brace
				return backend.Route{Store: stores[i], Local: i == local%3}
			}
		}
		isEstimated := func(r *backend.Request) bool { return r.Shape.Algorithm == backend.Estimated }
		return among(exact).Except(isEstimated, among(estimates))
	}
}

func TestSplitConformance(t *testing.T) {
	// It is mostly bucket b that denies the suite's calls.
	for name, local := range map[string]byte{"a remote part denies": 'a', "a local part denies": 'b'} {
		t.Run(name, func(t *testing.T) {
			storetest.Run(t, storetest.Subject{
				Open:                  splitInThree(local),
				Algorithms:            append(storetest.Exact(), backend.Estimated),
				ChargesBeforeDeciding: true,
			})
		})
	}
}

func TestHealthyFallbackConformance(t *testing.T) {
	storetest.Run(t, storetest.Subject{
		Algorithms: storetest.Exact(),
		Open: func(t testing.TB, now func() time.Time) backend.Store {
			// It has no Local, so any use of one would panic.
			return &backend.Fallback{
				Shared:   memory.New(roomForAll, now),
				Replicas: func() int { return 3 },
				Failed:   func(err error) { t.Errorf("the shared store failed: %v", err) },
			}
		},
	})
}

func TestFailingFallbackConformance(t *testing.T) {
	for name, replicas := range map[string]int{"alone": 1, "one of three": 3} {
		t.Run(name, func(t *testing.T) {
			storetest.Run(t, storetest.Subject{
				Algorithms:         storetest.Exact(),
				SharesAmong:        int64(replicas),
				FreesPlacesByCount: replicas > 1,
				Open: func(_ testing.TB, now func() time.Time) backend.Store {
					return &backend.Fallback{
						Shared:   unreachable{},
						Local:    memory.New(roomForAll, now),
						Replicas: func() int { return replicas },
						Failed:   func(error) {},
					}
				},
			})
		})
	}
}
