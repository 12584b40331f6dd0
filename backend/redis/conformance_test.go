package redis_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/test/storetest"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// onOneServer starts a server, and returns a way to open stores on it that empties it first.
func onOneServer(t *testing.T, rememberDenials time.Duration) func(testing.TB, func() time.Time) backend.Store {
	server := testenv.StartRedis(t)
	return func(t testing.TB, now func() time.Time) backend.Store {
		testenv.Must(t, server.Client.FlushAll(t.Context()).Err())
		store, err := redis.Open(redis.Options{
			URL:             server.URL(),
			Timeout:         time.Minute,
			Log:             slog.New(slog.DiscardHandler),
			RememberDenials: rememberDenials,
			Clock:           now,
		})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = store.Close() })
		return store
	}
}

func TestConformance(t *testing.T) {
	// Denials are remembered, as in a server, since they are all that TryTake can answer from.
	open := onOneServer(t, 150*time.Millisecond)
	t.Run("scripted", func(t *testing.T) {
		isCounter := func(a backend.Algorithm) bool { return a == backend.Counter }
		storetest.Run(t, storetest.Subject{Open: open, Algorithms: slices.DeleteFunc(storetest.Exact(), isCounter)})
	})
	t.Run("counters", func(t *testing.T) {
		storetest.Run(t, storetest.Subject{
			Open:                  open,
			Algorithms:            []backend.Algorithm{backend.Counter},
			ChargesBeforeDeciding: true,
		})
	})
}

func TestTimelines(t *testing.T) {
	storetest.RunTimelines(t, storetest.Subject{Open: onOneServer(t, 0), Algorithms: storetest.Exact()})
}
