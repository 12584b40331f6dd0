package learning_test

import (
	"bytes"
	"io"
	"log/slog"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

type fleet struct {
	*testing.T
	redis               *testenv.Redis
	clock               *testenv.Clock
	replicas            []*learning.Memory
	failures, overflows atomic.Int64
}

func newFleet(t *testing.T) *fleet {
	return &fleet{T: t, redis: testenv.StartRedis(t), clock: testenv.NewClock()}
}

func (f *fleet) options() learning.Options {
	return learning.Options{Now: f.clock.Now, Overflowed: func(string) { f.overflows.Add(1) }, Failed: func() { f.failures.Add(1) }}
}

func (f *fleet) join(scope string) *learning.Memory {
	store, err := redis.Open(redis.Options{URL: f.redis.URL(), Scope: scope, Timeout: time.Minute, Log: slog.New(slog.DiscardHandler), Clock: f.clock.Now})
	testenv.Must(f, err)
	f.Cleanup(func() { _ = store.Close() })
	options := f.options()
	options.Shared = learning.Redis{Door: redisdoor.Door{Store: store, Scope: scope, Clock: f.clock.Now}}
	m := learning.New(options)
	m.Follow(f.Context(), true)
	f.replicas = append(f.replicas, m)
	return m
}

func (f *fleet) sync() {
	for range 2 {
		f.clock.Advance(200 * time.Millisecond)
		for _, m := range f.replicas {
			m.Sync(f.Context())
		}
	}
}

var kind, bucket, tripling = []byte("kind"), []byte("bucket"), config.Growth{Factor: 3, Window: time.Minute}

// settle adds some settlements of one weight to the bucket's trend.
func settle(m *learning.Memory, count int, weight config.Amount) {
	for range count {
		m.LearnGrowth(bucket, fine.Of(weight*config.One), tripling)
	}
}

func (f *fleet) predicts(m *learning.Memory, want config.Amount) {
	f.Helper()
	if got, _ := m.Weight(kind); got != want*config.One {
		f.Errorf("the prediction is %v, want %d", got, want)
	}
}

func TestReplicasPoolTheirSettlements(t *testing.T) {
	f := newFleet(t)
	a, b, elsewhere := f.join(""), f.join(""), f.join("staging")
	a.LearnWeight(kind, fine.Of(180*config.One))
	a.LearnWeight(kind, fine.Of(180*config.One))
	b.LearnWeight(kind, fine.Of(90*config.One))
	b.LearnWeight(kind, fine.Of(30*config.One))
	f.sync()
	f.predicts(a, 110)
	f.predicts(b, 110)
	f.predicts(f.join(""), 110)
	f.predicts(elsewhere, 0)

	f.redis.Do("flushall")
	f.redis.Do("config", "set", "maxmemory", 1)
	a.LearnWeight(kind, fine.Of(20*config.One))
	f.sync()
	f.redis.Do("config", "set", "maxmemory", 0)
	f.sync()
	if f.predicts(b, 80); f.failures.Load() == 0 {
		t.Error("the outage was not reported")
	}
}

func TestGrowthIsMeasuredOverAllReplicas(t *testing.T) {
	f := newFleet(t)
	a, b, idle := f.join(""), f.join(""), f.join("")
	// Neither replica has enough settlements by itself.
	settle(a, 3, 10)
	settle(b, 2, 10)
	f.sync()
	f.clock.Advance(time.Minute)
	settle(a, 2, 40)
	settle(b, 3, 40)
	f.sync()
	for i, m := range []*learning.Memory{a, b, idle, f.join("")} {
		if got := m.Growing(bucket); got != 59400*time.Millisecond {
			t.Errorf("replica %d refuses for %v", i, got)
		}
	}
	idle.ForgetGrowth(bucket)
	if f.sync(); a.Growing(bucket) != 0 {
		t.Error("a reset on another replica left it tripped")
	}
}

func TestKindsAreBoundedInRedisToo(t *testing.T) {
	f := newFleet(t)
	a := f.join("")
	for i := range learning.MaxKinds + 500 {
		if a.LearnWeight([]byte(strconv.Itoa(i)), fine.Of(config.One)); i%1000 == 0 {
			f.sync()
		}
	}
	f.sync()
	f.clock.Advance(time.Second) // or any of those that lapse together might be evicted
	a.LearnWeight([]byte("10499"), fine.Of(config.One))
	f.sync()
	for _, key := range f.redis.Client.Keys(t.Context(), "*learned*").Val() {
		if ttl := f.redis.Client.TTL(t.Context(), key).Val(); ttl <= 0 {
			t.Errorf("%s has the TTL %v", key, ttl)
		}
	}
	if rows := f.redis.Do("hlen", "tollgate:v1:{learned_kinds:}rows"); rows != "10000" {
		t.Errorf("Redis holds %s kinds", rows)
	}
	newcomer := f.join("")
	newcomer.Sync(t.Context()) // joining waits only a second, which a busy machine can exceed
	if _, known := newcomer.Weight([]byte("10499")); !known {
		t.Error("a new replica did not read to the end")
	}
}

func TestSnapshotsRestore(t *testing.T) {
	f := &fleet{T: t, clock: testenv.NewClock()}
	before := learning.New(f.options())
	settle(before, 5, 1)
	f.clock.Advance(time.Minute)
	settle(before, 5, 5)
	before.LearnWeight(kind, fine.Of(500*config.One))
	before.LearnWeight(kind, fine.Of(500*config.One))
	var saved bytes.Buffer
	testenv.Must(t, before.Save(&saved))
	for _, snapshot := range []string{saved.String(), testenv.ReadFile(t, "testdata", "learned-v1")} {
		after := learning.New(f.options())
		testenv.Must(t, after.Restore(io.NewSectionReader(bytes.NewReader([]byte(snapshot)), 0, int64(len(snapshot)))))
		if f.predicts(after, 500); after.Growing(bucket) != time.Minute {
			t.Errorf("it refuses for %v", after.Growing(bucket))
		}
	}
}
