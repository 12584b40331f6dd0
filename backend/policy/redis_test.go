package policy_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func init() {
	policy.OpenRedisTable = func(t *testing.T, server *testenv.Redis) policy.RedisTable {
		store, err := redis.Open(redis.Options{URL: server.URL(), Timeout: 2 * time.Second, Log: slog.New(slog.DiscardHandler)})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = store.Close() })
		return policy.RedisTable{SharedTable: store.Table(), EndLoss: store.EndTableLoss}
	}
}
