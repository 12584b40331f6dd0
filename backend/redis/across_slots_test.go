package redis

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// Neither regains anything in a test. The second takes the general way through the script.
var lastingShapes = []*backend.Shape{
	{Algorithm: backend.FixedWindow, Capacity: 1e9, Price: 1, Period: 3e14, Calendar: backend.Calendar{Zone: time.UTC, Months: 120}},
	{Capacity: 1e9, Price: 1, Period: 3e14, Gain: 1, Every: 3e14, Stepped: true},
}

// A crowd calls on many slots at once through some stores, and counts what it was told.
type crowd struct {
	t      *testing.T
	stores []*Store
	// Each consumer has a bucket of each shape in one slot, and a call charges one or both.
	answered, failed [60][2]atomic.Int64
	calls            atomic.Int64
	stopped          atomic.Bool
	callers          sync.WaitGroup
}

func consumerTag(consumer int) string { return fmt.Sprintf("{c%d}", consumer) }

func requestOf(consumer, bucket int) backend.Request {
	return backend.Request{Key: fmt.Append(nil, consumerTag(consumer), bucket), Shape: lastingShapes[bucket], Cost: 1}
}

func startCrowd(t *testing.T, url string) *crowd {
	c := &crowd{t: t, stores: []*Store{open(t, Options{URL: url}), open(t, Options{URL: url})}}
	// The tests find a slot's owner by its keys.
	for consumer := range c.answered {
		c.call(c.stores[0], consumer, 0, 1)
	}
	for caller := range 32 {
		c.callers.Go(func() {
			for !c.stopped.Load() {
				c.call(c.stores[caller%2], rand.IntN(len(c.answered)), []int{0, 1}[:1+rand.IntN(4)/3]...)
			}
		})
	}
	t.Cleanup(c.stop)
	return c
}

func (c *crowd) call(store *Store, consumer int, buckets ...int) {
	var requests []backend.Request
	for _, bucket := range buckets {
		requests = append(requests, requestOf(consumer, bucket))
	}
	counts := &c.answered[consumer]
	if err := store.Take(time.Time{}, requests, make([]backend.Result, len(requests))); err != nil {
		counts = &c.failed[consumer]
		c.t.Log(err)
		time.Sleep(time.Millisecond) // An open breaker would otherwise make this spin.
	} else {
		c.calls.Add(1)
	}
	for _, bucket := range buckets {
		counts[bucket].Add(1)
	}
}

// settleDownwards charges both of a consumer's buckets, and gives the charges back.
func (c *crowd) settleDownwards(consumer int) {
	requests, results := []backend.Request{requestOf(consumer, 0), requestOf(consumer, 1)}, make([]backend.Result, 2)
	testenv.Must(c.t, c.stores[0].Take(time.Time{}, requests, results))
	for i := range requests {
		requests[i].Op, requests[i].Undoes = backend.Refund, results[i].Reading
	}
	testenv.Must(c.t, c.stores[1].Take(time.Time{}, requests, results))
}

func (c *crowd) awaitCalls(more int64) {
	goal := c.calls.Load() + more
	testenv.Eventually(c.t, "more calls are answered", func() bool { return c.calls.Load() >= goal })
}

func (c *crowd) stop() {
	c.stopped.Store(true)
	c.callers.Wait()
}

// mustBeExact requires each bucket to hold just the charges that were answered, and returns how
// many failed. No server has died, so a charge that failed has not landed.
func (c *crowd) mustBeExact() (failures int64) {
	c.stop()
	for consumer := range c.answered {
		for bucket := range lastingShapes {
			look, result := requestOf(consumer, bucket), make([]backend.Result, 1)
			look.Op = backend.Peek
			testenv.Eventually(c.t, "the bucket is read", func() bool { return c.stores[0].Take(time.Time{}, []backend.Request{look}, result) == nil })
			if answered := c.answered[consumer][bucket].Load(); result[0].Used != answered {
				c.t.Errorf("%s holds %d of %d charges", look.Key, result[0].Used, answered)
			}
			failures += c.failed[consumer][bucket].Load()
		}
	}
	return failures
}

func hasScriptFlags(server *testenv.Redis) bool {
	return !strings.Contains(server.Do("info", "server"), "redis_version:6.")
}

// moveSlot moves a consumer's slot to the next node as redis-cli does, with calls at every step.
func (c *crowd) moveSlot(nodes []*testenv.Redis, consumer int) {
	key := storage.KeyPrefix + consumerTag(consumer)
	slot := nodes[0].Do("cluster", "keyslot", key)
	owner := slices.IndexFunc(nodes, func(node *testenv.Redis) bool { return node.Do("cluster", "countkeysinslot", slot) != "0" })
	from, to := nodes[owner], nodes[(owner+1)%len(nodes)]
	fromID, toID := from.Do("cluster", "myid"), to.Do("cluster", "myid")

	to.Do("cluster", "setslot", slot, "importing", fromID)
	from.Do("cluster", "setslot", slot, "migrating", toID)
	c.awaitCalls(200)
	for _, bucket := range []string{"0", "1"} {
		from.Do("migrate", "127.0.0.1", testenv.Port(to.Addr), key+bucket, 0, 30_000)
		c.settleDownwards(consumer)
		c.awaitCalls(200)
	}
	to.Do("cluster", "setslot", slot, "node", toID)
	for _, node := range nodes {
		node.Do("cluster", "setslot", slot, "node", toID)
	}
	// A lane that has met a moving slot would keep slots apart for the rest of the test.
	for _, store := range c.stores {
		store.lanes.mu.RLock()
		for _, l := range store.lanes.byName {
			l.crossing.pause(0)
		}
		store.lanes.mu.RUnlock()
	}
	c.awaitCalls(200)
}

func TestScriptsAcrossSlotsCountExactlyThroughResharding(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 3)
	c := startCrowd(t, nodes[0].URL())
	if crosses := c.stores[0].connector.current().crossesSlots.Load(); crosses != hasScriptFlags(nodes[0]) {
		t.Fatalf("crossing slots is %v", crosses)
	}
	for consumer := range 12 {
		c.moveSlot(nodes, consumer)
	}
	if failures := c.mustBeExact(); failures != 0 {
		t.Errorf("%d charges failed", failures)
	}
}

func TestScriptsAcrossSlotsCountExactlyThroughAFailover(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 2)
	replica := testenv.StartClusterReplica(t, nodes[0], nodes)
	c := startCrowd(t, nodes[0].URL())
	c.awaitCalls(2000)

	testenv.Eventually(t, "the replica is the master", func() bool {
		_ = replica.Client.ClusterFailover(t.Context())
		time.Sleep(200 * time.Millisecond)
		return strings.Contains(replica.Do("info", "replication"), "role:master")
	})
	before := replica.Calls("evalsha")
	testenv.Eventually(t, "it decides calls", func() bool { return replica.Calls("evalsha") > before+200 })
	c.mustBeExact()
}

func TestSlotsStayApartWhereScriptsMayNotCrossThem(t *testing.T) {
	t.Parallel()
	for name, reach := range map[string]func(*testenv.Redis) string{
		"by choice": func(node *testenv.Redis) string { return node.URL() + "?cross_slot=false" },
		"a host refuses the flag": func(node *testenv.Redis) string {
			relay := testenv.StartRewritingRelay(t, node.Addr, "allow-cross-slot-keys", "allow-other-slot-keys")
			node.Do("config", "set", "cluster-announce-port", testenv.Port(relay))
			return "redis://" + relay
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := testenv.StartCluster(t, 1)
			c := startCrowd(t, reach(nodes[0]))
			c.awaitCalls(1000)
			if failures := c.mustBeExact(); failures != 0 || c.stores[0].connector.current().crossesSlots.Load() {
				t.Errorf("%d charges failed, or scripts cross slots", failures)
			}
		})
	}
}

func TestTheCallsForANodeShareAScriptUnlessItIsFull(t *testing.T) {
	t.Parallel()
	nodes := testenv.StartCluster(t, 1)
	store := open(t, Options{URL: nodes[0].URL()})
	lane, err := store.laneFor("", false)
	testenv.Must(t, err)
	// sendTogether reports how many of twenty calls in various slots were denied.
	sendTogether := func() (denied int) {
		trip := lane.newTrip()
		for consumer := range 20 {
			request := backend.Request{Key: []byte(consumerTag(consumer)), Shape: yearly, Cost: 60}
			trip.jobs = append(trip.jobs, store.lanes.newJob([]backend.Request{request}, time.Now().UnixMicro()))
		}
		jobs := slices.Clone(trip.jobs)
		trip.run(t.Context())
		for _, j := range jobs {
			result := make([]backend.Result, 1)
			testenv.Must(t, j.await(time.Now().Add(time.Minute), result))
			denied += int(bit(result[0].Denied))
		}
		return denied
	}

	before := nodes[0].Calls("time")
	if denied, scripts := sendTogether(), nodes[0].Calls("time")-before; denied != 0 || (scripts < 20) != hasScriptFlags(nodes[0]) {
		t.Errorf("%d were denied, in %d scripts", denied, scripts)
	}
	// A full Redis will not begin a script that has flags, but denials need no write.
	nodes[0].Do("config", "set", "maxmemory", 1)
	if denied := sendTogether(); denied != 20 {
		t.Errorf("a full Redis denied %d", denied)
	}
}
