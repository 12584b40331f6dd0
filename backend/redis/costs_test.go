package redis

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var longLog = &backend.Shape{Algorithm: backend.SlidingLog, Capacity: 8000, Price: 1, Period: 8000e3}

// fillLog charges once a millisecond.
func fillLog(t *testing.T, clock *testenv.Clock, key string, entries int, stores ...backend.Store) {
	for range entries / 100 {
		clock.Advance(100 * time.Millisecond)
		for _, store := range stores {
			requests := slices.Repeat([]backend.Request{{Key: []byte(key), Shape: longLog, Cost: 1}}, 100)
			testenv.Must(t, store.Take(time.Time{}, requests, make([]backend.Result, len(requests))))
		}
	}
}

func replicated(server *testenv.Redis) (bytes int) {
	_, offset, _ := strings.Cut(server.Do("info", "replication"), "master_repl_offset:")
	_, _ = fmt.Sscan(offset, &bytes)
	return bytes
}

func TestALongLogIsChangedInPlace(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	testenv.StartReplica(t, server)
	remote, local := open(t, Options{URL: server.URL(), Clock: clock.Now}), memory.New(1e6, clock.Now)
	fillLog(t, clock, "{a}", 8000, remote, local)

	// Long enough for the log to turn over, and be rewritten.
	const calls = 12000
	before, reads := replicated(server), server.Calls("getrange")
	var earlier [64]backend.Reading
	for i := range calls {
		clock.Advance(time.Millisecond)
		r := backend.Request{Key: []byte("{a}"), Shape: longLog, Cost: 1}
		switch old := earlier[i*7%len(earlier)]; i % 10 {
		case 3:
			r.Op = backend.Refund
		case 5:
			r.Op, r.Undoes = backend.Refund, old
		case 7:
			r.Cost, r.Always, r.Undoes = 3, true, old
		case 9:
			r.Op, r.Cost = backend.Probe, 5000
		}
		want, got := make([]backend.Result, 1), make([]backend.Result, 1)
		testenv.Must(t, local.Take(time.Time{}, []backend.Request{r}, want))
		testenv.Must(t, remote.Take(time.Time{}, []backend.Request{r}, got))
		if earlier[i%len(earlier)] = got[0].Reading; got[0] != want[0] {
			t.Fatalf("call %d, %+v\nLua: %+v\nGo:  %+v", i, r, got, want)
		}
	}
	bytes, pages := (replicated(server)-before)/calls, float64(server.Calls("getrange")-reads)/calls
	size := server.Client.StrLen(t.Context(), storage.KeyPrefix+"{a}").Val()
	if t.Logf("%d bytes replicated and %.1f pages read for each call; %d stored", bytes, pages, size); bytes > 500 || pages > 10 || size > 2*16*8100 {
		t.Fail()
	}
}

func TestAScriptLeavesWorkForTheNext(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	store, start := open(t, Options{URL: server.URL(), Clock: clock.Now, CountersOnly: true}), clock.Now()
	store.connector.current().surveyed.Store(true)
	const logs = 6
	for i := range logs {
		clock.Set(start)
		fillLog(t, clock, fmt.Sprint("{", i, "}"), 8000, store)
	}
	clock.Advance(7950 * time.Millisecond)
	before := server.Calls("evalsha")
	stall(t, server, store)
	var calls sync.WaitGroup
	for i := range logs {
		calls.Go(func() {
			results := make([]backend.Result, 1)
			if err := store.Take(time.Time{}, []backend.Request{{Key: fmt.Append(nil, "{", i, "}"), Shape: longLog, Cost: 1}}, results); err != nil || results[0].Used != 101 {
				t.Errorf("got %+v, %v", results, err)
			}
		})
	}
	testenv.Eventually(t, "all are queued", func() bool { return store.queuedRequests() == logs })
	server.Signal(syscall.SIGCONT)
	calls.Wait()
	// Two are those of stall.
	if scripts := server.Calls("evalsha") - before; scripts < 2+logs/2 {
		t.Errorf("%d logs that had nearly all lapsed took %d scripts", logs, scripts-2)
	}
}

// startFarAway relays to a server, and holds each request until release says so.
func startFarAway(t *testing.T, target string, release func()) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	pass := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		for buffer := make([]byte, 1<<16); ; {
			n, err := client.Read(buffer)
			if err != nil {
				return
			}
			if bytes.Contains(buffer[:n], []byte("{far")) {
				release()
			}
			_, _ = server.Write(buffer[:n])
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go pass(client)
		}
	}()
	return listener.Addr().String()
}

func TestRoundTripsOverlapWhenRedisIsFarAway(t *testing.T) {
	var held atomic.Int64
	var gate sync.RWMutex
	store := open(t, Options{URL: "redis://" + startFarAway(t, testenv.StartRedis(t).Addr, func() {
		time.Sleep(3 * time.Millisecond) // the distance
		held.Add(1)
		gate.RLock()
		defer gate.RUnlock()
		held.Add(-1)
	})})
	for range 8 {
		_, err := take(store, "{far}", 1)
		testenv.Must(t, err)
	}

	gate.Lock()
	var calls sync.WaitGroup
	for i := range int64(5) {
		calls.Go(func() { _, _ = take(store, "{far}", 1) })
		testenv.Eventually(t, "a further round trip starts", func() bool { return held.Load() == i+1 })
	}
	gate.Unlock()
	calls.Wait()
	if result, err := take(store, "{far}", 0); result.Used != 13 {
		t.Errorf("got %+v, %v; want 13 used", result, err)
	}
}

func TestNumbersAreReadWhateverTheirType(t *testing.T) {
	server := testenv.StartRedis(t)
	for _, protocol := range []int{2, 3} {
		client := goredis.NewClient(&goredis.Options{Addr: server.Addr, Protocol: protocol})
		defer client.Close()
		for reply, want := range map[string]int64{
			"1799020800123456": 1799020800123456, "{double = 1799020800123456}": 1799020800123456, "'1.7e+15'": 1.7e15,
			"{double = 1.5}": -1, "'many'": -1, "{1}": -1, "nil": -1,
		} {
			if got, err := numberOf(client.Eval(t.Context(), "return "+reply, nil)); (err != nil) != (want < 0) || err == nil && got != want {
				t.Errorf("%s gave %d, %v", reply, got, err)
			}
		}
		for reply, ok := range map[string]bool{"{{double = 5}, {'a'}}": true, "{'x', {'a'}}": false, "{5, {7}}": false, "{5, 'a'}": false, "{5}": false} {
			posts := make([]backend.Post, 1)
			if now, err := readNotes(client.Eval(t.Context(), "return "+reply, nil), posts); (err == nil) != ok || (now == 5) != ok || (posts[0].Notes != nil) != ok {
				t.Errorf("%s gave %d, %q, %v", reply, now, posts[0].Notes, err)
			}
		}
	}
}

func TestAKeyThatIsChangedInPlaceOutlivesItsBucket(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	shape := &backend.Shape{Capacity: 1000, Price: 1, Period: 5000e6, Gain: 1, Every: 5e6}
	for i := range 100 {
		// A request in a quota group goes the other way through the script.
		results := make([]backend.Result, 1)
		testenv.Must(t, store.Take(time.Time{}, []backend.Request{{Key: []byte("{a}"), Shape: shape, Cost: 1, Quota: uint16(i % 30 / 29)}}, results))
		// Redis 6.2 has no PEXPIRETIME.
		left := server.Client.PTTL(t.Context(), storage.KeyPrefix+"{a}").Val()
		expiry := left + time.Duration(time.Now().UnixNano())
		if spare := expiry - results[0].Reset - time.Duration(results[0].At)*time.Microsecond; spare < 0 || spare > 2*time.Minute {
			t.Fatalf("after %d calls the key outlives its bucket by %v", i+1, spare)
		}
	}
	if inPlace := server.Calls("setrange"); inPlace < 75 {
		t.Errorf("only %d writes were in place", inPlace)
	}
}
