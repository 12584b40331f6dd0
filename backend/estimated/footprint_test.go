package estimated

import (
	"context"
	"reflect"
	"runtime"
	"runtime/metrics"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// An echoBoard has no peers and keeps nothing, so that the heap is all the store's.
type echoBoard struct{ clock *testenv.Clock }

func (b echoBoard) Exchange(_ context.Context, posts []backend.Post) (int64, error) {
	for i := range posts {
		posts[i].Notes = []string{posts[i].Note}
		if posts[i].Note == "" {
			posts[i].Notes = []string{}
		}
	}
	return b.clock.Now().UnixMicro(), nil
}

// heapBytes returns what is live, and how much of it the collector must scan.
func heapBytes() (live, scanned int) {
	runtime.GC()
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(samples)
	return int(samples[0].Value.Uint64()), int(samples[1].Value.Uint64())
}

func holdsPointer(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return holdsPointer(t.Elem())
	case reflect.Struct:
		for i := range t.NumField() {
			if holdsPointer(t.Field(i).Type) {
				return true
			}
		}
		return false
	default:
		return t.Kind() > reflect.Complex128
	}
}

func TestARecordHoldsNoPointer(t *testing.T) {
	if holdsPointer(reflect.TypeFor[record]()) || holdsPointer(reflect.TypeFor[lastExchange]()) {
		t.Error("the collector would scan every record")
	}
}

func TestABucketIsSmallAndIsNotScanned(t *testing.T) {
	const keys = 20_000
	c := newCluster(t, 1)
	s := c.stores[0]
	s.Board, s.MaxBuckets = echoBoard{c.clock}, 2*keys
	exchange := func(times int) {
		for range times {
			s.audits = audits{lostAt: s.now()} // or they would find that the board has lost everything
			c.pass(100 * time.Millisecond)
		}
	}
	liveBefore, scannedBefore := heapBytes()
	atMost := func(when string, mostLive, mostScanned int) {
		live, scanned := heapBytes()
		live, scanned = (live-liveBefore)/keys, (scanned-scannedBefore)/keys
		t.Logf("%s, a key takes %d bytes, and %d are scanned", when, live, scanned)
		if live > mostLive || scanned > mostScanned {
			t.Errorf("want at most %d and %d", mostLive, mostScanned)
		}
	}

	for i := range keys {
		c.count(0, 2, request("domain|descriptor|"+strconv.Itoa(i), 10_000, 24*time.Hour, 1))
	}
	atMost("once looked up", 175, 4)
	exchange(1500)
	atMost("once reported", 225, 4)
	c.clock.Advance(48 * time.Hour)
	exchange(200)
	atMost("once idle", 30, 4)
	runtime.KeepAlive(s)
}

func TestADecisionAllocatesNothing(t *testing.T) {
	for _, replicas := range []int{1, 3} {
		c, results := newCluster(t, replicas), make([]backend.Result, 1)
		requests := []backend.Request{request("a key too long for a buffer on the stack", 1e9, time.Minute, 1)}
		requests[0].Shape.MaxAcceleration = 1e9
		for replica := range replicas {
			c.count(replica, 1, requests...)
		}
		c.pass(200 * time.Millisecond)
		allocations := testing.AllocsPerRun(100, func() { _ = c.stores[0].Take(time.Time{}, requests, results) })
		c.equal("the allocations", int(allocations), 0)
	}
}
