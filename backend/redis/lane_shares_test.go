package redis

import (
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodLeavesOthersRoomInTheQueue(t *testing.T) {
	server := testenv.StartRedis(t)
	store := open(t, Options{URL: server.URL()})
	stall(t, server, store)
	// The callers leave at once, and their charges wait in the queue.
	isQueued := func(key string, registered bool) bool {
		request := backend.Request{Key: []byte(key), Shape: yearly, Cost: 1, Always: true, Registered: registered}
		return Cause(store.Take(time.Now(), []backend.Request{request}, make([]backend.Result, 1))) != "overloaded"
	}
	flood := 0
	for isQueued("{noisy|+"+strconv.Itoa(flood%10)+"}", false) {
		flood++
	}
	others := map[string]bool{"{quiet|+1}": false, "{noisy|ip=1}": false, "{noisy|+known}": true}
	for key, registered := range others {
		if !isQueued(key, registered) {
			t.Errorf("there is no room for %s", key)
		}
	}
	if flood != maxQueued || isQueued("{noisy|+new}", false) {
		t.Errorf("the flood got %d places, or one more later", flood)
	}

	server.Signal(syscall.SIGCONT)
	testenv.Eventually(t, "the queue drains", func() bool { return store.queuedRequests() == 0 })
	for key := range others {
		// Round trips overlap after a stall, so a look may overtake the charge.
		testenv.Eventually(t, key+" has been charged once", func() bool {
			result, _ := take(store, key, 0)
			return result.Used == 1
		})
	}
}
