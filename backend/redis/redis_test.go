package redis_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestReleasedNamesReachRedis(t *testing.T) {
	store, err := redis.Open(redis.Options{URL: testenv.StartRedis(t).URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler)})
	testenv.Must(t, err)
	defer store.Close()

	for _, algorithm := range []backend.Algorithm{backend.SlidingLog, backend.Counter} {
		request := backend.Request{Key: []byte("{a}"), Shape: &backend.Shape{Algorithm: algorithm, Capacity: 3, Price: 1, Period: 3e14}, Cost: 2}
		for _, denied := range []bool{false, true} {
			results := make([]backend.Result, 1)
			testenv.Must(t, store.Take(time.Time{}, []backend.Request{request}, results))
			if results[0].Denied != denied || results[0].Used != 2 {
				t.Errorf("algorithm %d answered %+v", algorithm, results[0])
			}
		}
	}
	testenv.Must(t, store.Table().Write(t.Context(), []backend.Row{{Key: "k", Value: []byte("v")}}))
	if values, err := store.Table().Get(t.Context(), []string{"k"}); err != nil || string(values[0]) != "v" {
		t.Errorf("the table holds %q, %v", values, err)
	}
	if !store.Healthy() || store.Replicas() != 1 {
		t.Errorf("healthy is %v, with %d replicas", store.Healthy(), store.Replicas())
	}
}
