package history_test

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestARowWhoseCellsAreOutOfOrderIsDamaged(t *testing.T) {
	const (
		noNames = "\x01\x00"
		oneCall = "\x03\x01\x00\x04"
	)
	redis := testenv.StartRedis(t)
	r := newReplica(t, inRedis(t, redis.URL()), testenv.NewClock())
	for what, value := range map[string]string{
		"a day after an hour": noNames + "\xff\x05" + oneCall + "\xff\x05" + oneCall + "\x01" + oneCall,
		"one day twice":       noNames + "\x01" + oneCall + "\x01" + oneCall,
	} {
		redis.Do("hset", aliceKey, "alice", value)
		r.Add("alice", r.Now(), &history.Usage{Allowed: 1})
		_, _, err := r.Periods(t.Context(), "alice", time.Time{}, r.Now().Add(time.Hour), history.Day)
		if err == nil || !strings.Contains(err.Error(), "is damaged") {
			t.Errorf("reading a row with %s: %v", what, err)
		}
		equal(t, "the row with "+what, redis.Do("hget", aliceKey, "alice"), value)
	}
}
