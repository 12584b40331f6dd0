package policy

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A watcher is a replica that knows whether its table is lost.
type watcher struct {
	*Store
	redis RedisTable
	gone  atomic.Bool
}

// idleWatcher polls only when it is told to, or writes.
func idleWatcher(t *testing.T, server *testenv.Redis) *watcher {
	w := &watcher{redis: OpenRedisTable(t, server)}
	w.Store = New(w.redis, Options{Now: time.Now, Failed: func() {}, Overflowed: func() {}, Lost: w.gone.Store, InUse: func() bool { return true }})
	return w
}

func watch(t *testing.T, server *testenv.Redis) *watcher {
	w := idleWatcher(t, server)
	var running sync.WaitGroup
	running.Go(func() { w.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return w
}

func (w *watcher) catchUp(t *testing.T) {
	t.Helper()
	testenv.Eventually(t, "it polls", func() bool {
		w.turn.Lock()
		defer w.turn.Unlock()
		return w.poll(t.Context()) == nil
	})
}

func (w *watcher) expect(t *testing.T, lost bool, plans string) {
	t.Helper()
	w.catchUp(t)
	if got := w.planOf("a") + " " + w.planOf("b"); got != plans || w.gone.Load() != lost {
		t.Fatalf("the plans are %q and lost is %v; want %q and %v", got, w.gone.Load(), plans, lost)
	}
}

const tableKey = "tollgate:v1:{policy}"

func TestCachedRecordsOutliveEachKindOfLoss(t *testing.T) {
	for name, lose := range map[string]func(*testenv.Redis){
		"a restart":          func(r *testenv.Redis) { r.Kill(); r.Restart() },
		"a flush":            func(r *testenv.Redis) { r.Do("flushall") },
		"an older snapshot":  func(r *testenv.Redis) { r.Kill(); r.Restart() },
		"evicted values":     func(r *testenv.Redis) { r.Do("del", tableKey+"values") },
		"all but a position": func(r *testenv.Redis) { r.Do("del", tableKey+"values", tableKey+"index", tableKey+"log") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			first, second := watch(t, server), watch(t, server)
			testenv.Must(t, first.Write(t.Context(), consumer("early", "pro")))
			if first.catchUp(t); name == "an older snapshot" {
				server.Do("save")
			}
			testenv.Must(t, first.Write(t.Context(), consumer("a", "pro"), consumer("b", "pro")))
			first.expect(t, false, "pro pro")
			second.expect(t, false, "pro pro")

			lose(server)
			first.generation.Add(1) // so that a fetch comes before the poll
			if plan := first.planOf("a"); plan != "pro" {
				t.Fatalf("the plan became %s", plan)
			}
			first.expect(t, true, "pro pro")
			second.expect(t, true, "pro pro")
			watch(t, server).expect(t, true, "none none")

			testenv.Must(t, first.Write(t.Context(), consumer("a", "new")))
			second.expect(t, true, "new pro")
			testenv.Must(t, first.Write(t.Context(), Entry{Key: consumer("a", "").Key}))
			second.expect(t, true, "none pro")

			_, err := first.redis.EndLoss(t.Context())
			testenv.Must(t, err)
			first.expect(t, false, "none none")
			second.expect(t, false, "none none")
		})
	}
}

func TestWhatLosesNoRecordIsNoLoss(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := watch(t, server)
	w.expect(t, false, "none none")
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
	w.expect(t, false, "pro none")

	server.Do("save")
	server.Kill()
	server.Restart()
	w.expect(t, false, "pro none")
	server.Do("del", tableKey+"position", tableKey+"log")
	w.expect(t, false, "pro none")
	testenv.Must(t, w.Write(t.Context(), Entry{Key: consumer("a", "").Key}))
	w.expect(t, false, "none none")
}

func TestPuttingASnapshotBackEndsALoss(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := watch(t, server)
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro"), consumer("b", "pro")))
	w.expect(t, false, "pro pro")
	server.Do("save")
	server.Do("flushdb")
	w.expect(t, true, "pro pro")
	server.Kill()
	server.Restart()
	w.expect(t, false, "pro pro")
}

func TestAnEndedLossInASnapshotHidesNoLaterOne(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := idleWatcher(t, server)
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
	_, err := w.redis.EndLoss(t.Context()) // as every import does
	testenv.Must(t, err)
	server.Do("save")
	server.Do("flushdb")
	testenv.Must(t, w.Write(t.Context(), consumer("b", "pro")))
	server.Kill()
	server.Restart()
	if w.catchUp(t); !w.gone.Load() {
		t.Error("the loss of b went unnoticed")
	}
}

func TestALossIsSeenInARedisThatTakesNoWrites(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := watch(t, server)
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
	w.expect(t, false, "pro none")
	server.Do("config", "set", "maxmemory", 1)
	server.Do("flushall")
	w.expect(t, true, "pro none")
	w.expect(t, true, "pro none")
}

func TestAWriteThatIsLostBeforeTheNextPollIsALoss(t *testing.T) {
	for name, earlier := range map[string][]Entry{"the first": nil, "a later one": {consumer("early", "pro")}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			w := idleWatcher(t, server)
			testenv.Must(t, w.Write(t.Context(), earlier...))
			w.catchUp(t)
			server.Do("save")
			testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
			server.Kill()
			server.Restart()
			if w.catchUp(t); !w.gone.Load() {
				t.Error("the loss went unnoticed")
			}
		})
	}
}

func TestAWriteDoesNotHideAReturnToAnOlderSnapshot(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := idleWatcher(t, server)
	testenv.Must(t, w.Write(t.Context(), consumer("early", "pro")))
	server.Do("save")
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
	server.Kill()
	server.Restart()
	testenv.Eventually(t, "a write lands", func() bool { return w.Write(t.Context(), consumer("b", "pro")) == nil })
	if w.catchUp(t); !w.gone.Load() {
		t.Error("the loss went unnoticed")
	}
}
