package estimated_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/test/storetest"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// With peers the store is only nearly exact, and the simulations hold it to its bounds. Here
// it is the only replica, with no board and then with a real one.

func TestConformanceAlone(t *testing.T) {
	storetest.Run(t, storetest.Subject{
		Algorithms: []backend.Algorithm{backend.Estimated},
		Open: func(_ testing.TB, now func() time.Time) backend.Store {
			return estimated.New(estimated.Options{MaxBuckets: 1000, Now: now})
		},
	})
}

func TestConformanceWithABoard(t *testing.T) {
	server := testenv.StartRedis(t)
	storetest.Run(t, storetest.Subject{
		Algorithms:            []backend.Algorithm{backend.Estimated},
		RefundsAheadOfCharges: true,
		Open: func(t testing.TB, now func() time.Time) backend.Store {
			testenv.Must(t, server.Client.FlushAll(t.Context()).Err())
			board, err := redis.Open(redis.Options{
				URL:     server.URL(),
				Timeout: time.Minute,
				Log:     slog.New(slog.DiscardHandler),
				Clock:   now,
			})
			testenv.Must(t, err)
			t.Cleanup(func() { _ = board.Close() })
			return estimated.New(estimated.Options{
				Board:      board,
				Replicas:   func() int { return 1 },
				MaxBuckets: 1000,
				Now:        now,
				Timeout:    time.Minute,
			})
		},
	})
}
