package redis

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestADebtIsStoredAsEarlierReleasesHideUsage(t *testing.T) {
	const full, key = backend.MaxCapacity, storage.KeyPrefix + "{a}"
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL(), Clock: testenv.NewClock().Now})
	shape := &backend.Shape{Capacity: full, Price: full / 100, Period: 60e6, Gain: full, Every: 60e6}
	ask := func(r backend.Request) int64 {
		r.Key = []byte("{a}")
		r.Shape = shape
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{r}, results))
		return results[0].Used
	}

	ask(backend.Request{Cost: 4 * full, Excess: 4 * full, Overdraft: 8 * full, Always: true})
	value := server.Client.Get(t.Context(), key).Val()
	if len(value) != stateSize+entrySize {
		t.Fatalf("the bucket takes %d bytes", len(value))
	}
	const amountAt = stateSize + doubleSize
	if numberAt(value, usedAt) != 4*full || numberAt(value, stateSize) > 1<<53 || numberAt(value, amountAt) != 400e6 {
		t.Errorf("the bucket is %x, and not four buckets used with 400 units hidden", value)
	}

	// An earlier release takes what spills off the amount, and leaves the entry's time alone.
	server.Do("setrange", key, amountAt, appendNumbers(nil, 100e6))
	if used := ask(backend.Request{Op: backend.Peek}); used != 5*full {
		t.Errorf("%d tokens are used, want five buckets", used)
	}
}

func TestATombstoneIsInItsBucketsSlot(t *testing.T) {
	for _, name := range []string{"{a}tb:60", "untagged", "half{open"} {
		key := storage.KeyPrefix + name
		tombstone := tombstoneKey(key, byTag)
		if tombstone == key || hashTag(tombstone) != hashTag(key) || !strings.HasPrefix(tombstone, storage.KeyPrefix) {
			t.Errorf("the tombstone of %q is %q", key, tombstone)
		}
	}
}
