package marks

import (
	"slices"
	"testing"
	"time"

	"log/slog"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// Replicas of earlier releases look for these very keys.
func TestTheKeysAreThoseThatWereReleased(t *testing.T) {
	server := testenv.StartRedis(t)
	store, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler)})
	testenv.Must(t, err)
	defer store.Close()

	marks := In(store)
	policy := &bans.Policy{After: 3, Within: time.Hour}
	marks.CountDenial(Denials{Bucket: bans.IDOf([]byte("{a}")), Revision: 71, Policy: policy}, time.Time{})
	marks.CountSettlements([]Settlement{{Receipt: 255, Meter: "gb"}})
	marks.NoteProbe(Limit{Scope: "s", Domain: "d", Rule: "r", Label: "l"})
	marks.ClaimNotice("{a}", time.Hour)
	queue := &backend.Shape{Algorithm: backend.LeakyBucket, Capacity: 9, Price: 1, Period: 3600e6, Gain: 1, Every: 3600e6}
	marks.JoinWaiters(&backend.Request{Key: []byte("{a}"), Shape: queue, Cost: 1}, 5, time.Hour, time.Time{})

	keys, err := server.Client.Keys(t.Context(), "tollgate:v1:{*").Result()
	testenv.Must(t, err)
	slices.Sort(keys)
	want := []string{
		"tollgate:v1:{a}!notified",
		"tollgate:v1:{a}!waiting",
		"tollgate:v1:{denials:460c3a93211614ac783c0f1d1bbbcb45}0",
		"tollgate:v1:{denials:460c3a93211614ac783c0f1d1bbbcb45}1z",
		"tollgate:v1:{probed:f19590a1f26fd531ab9dd596844f34512555c27c31d406f4814331ad648a94f4}",
		"tollgate:v1:{settled:ff}6762",
	}
	if !slices.Equal(keys, want) {
		t.Errorf("the keys are\n%q, want\n%q", keys, want)
	}
}
