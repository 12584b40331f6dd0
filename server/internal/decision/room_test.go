package decision

import (
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const longQueue = "unit: second, requests_per_unit: 1, burst: 3000, algorithm: leaky_bucket"

// crowdIn starts calls that come together, and returns the count of those that have passed.
func (r *rig) crowdIn(calls int, request *rlsv3.RateLimitRequest) *atomic.Int64 {
	passed := new(atomic.Int64)
	for range calls {
		go func() {
			response, _ := r.send(r.Context(), request)
			if response.GetOverallCode() == rlsv3.RateLimitResponse_OK {
				passed.Add(1)
			}
		}()
		synctest.Wait()
	}
	return passed
}

func TestABucketHoldsOnlyTheCallsThatCanPassInTime(t *testing.T) {
	for limit, want := range map[string]struct{ held, passed int64 }{
		"unit: second, requests_per_unit: 1":                          {10, 11},
		"unit: second, requests_per_unit: 2, algorithm: fixed_window": {20, 22},
		"unit: second, requests_per_unit: 2, algorithm: sliding_log":  {20, 22},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := onRealTime(t, oneLimit(limit+", on_exceeded: {action: delay, max_delay: 10s}"))
			for range 2 {
				passed := r.crowdIn(200, testenv.Call("d", "k=a"))
				r.equal(limit+": the calls held", r.Holding(), want.held)
				time.Sleep(time.Minute) // on the bubble's clock
				r.equal(limit+": the calls that passed", passed.Load(), want.passed)
			}
			r.equal("the buckets with waiters", len(r.waiters.byBucket), 0)
		})
	}
}

func TestAHeavyDelayedCallDoesNotTurnALightOneAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := onRealTime(t, oneLimit("unit: minute, requests_per_unit: 60, on_exceeded: {action: delay, max_delay: 60s}"))
		r.admits(1, 1, "k=a x60")
		r.crowdIn(1, testenv.Call("d", "k=a x60"))
		r.admits(1, 1, "k=a")
	})
}

func TestEachDomainIsSureOfAShareOfTheHeldCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := onRealTime(t, oneLimit(longQueue))
		rules, err := config.Parse([]config.File{
			{Name: "d", Data: []byte("domain: d\n" + oneLimit(longQueue))},
			{Name: "e", Data: []byte("domain: e\n" + oneLimit(longQueue))},
		}, r.options.RuleOptions)
		testenv.Must(t, err)
		r.SetRules(descriptors.Compile(rules, r.options))

		r.crowdIn(200, testenv.Call("d", "k=a"))
		r.equal("the calls that the flood has held", r.Holding(), int64(75))
		passed := r.crowdIn(200, testenv.Call("e", "k=a"))
		r.equal("the calls held in all", r.Holding(), int64(100))
		r.ReleaseHeld()
		synctest.Wait()
		r.equal("the other domain's calls that passed", passed.Load(), int64(26))
		r.equal("the seats still taken", r.room.taken+r.room.common+len(r.room.own), 0)
	})
}

func TestHeldCallsKeepOneCopyOfABoundedText(t *testing.T) {
	inUse := func() int {
		var stats runtime.MemStats
		// The second collection empties the pools.
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	synctest.Test(t, func(t *testing.T) {
		r := onRealTime(t, oneLimit(longQueue))
		r.MaxHeld = 700
		request := testenv.Call("d", "k="+strings.Repeat("x", 50_000))
		before := inUse()
		r.crowdIn(150, request)
		r.equal("the calls held, at seven seats each", r.Holding(), int64(100))
		if each := (inUse() - before) / 100; each > 75_000 {
			t.Errorf("a held call of 50,000 bytes keeps %d", each)
		}
	})
}

func TestSettlementsReportsAndRefundsTellOfThePast(t *testing.T) {
	r := inMemory(t, `meters: {tokens: {}}
descriptors:
- {key: k, rate_limit: {unit: day, requests_per_unit: 9, meter: tokens}}
- {key: used, reports: tokens, rate_limit: {unit: day, requests_per_unit: 9, meter: tokens}}`)
	settlement := "tollgate.receipt=" + note(r.call("k=a"), "receipt_d") + ",meter=tokens x3"
	for descriptor, want := range map[string]bool{"k=a": false, "used=a x0": false, "used=a x3": true, "k=a -1": true, settlement: true} {
		message, err := proto.Marshal(testenv.Call("d", descriptor))
		testenv.Must(t, err)
		r.equal(fmt.Sprintf("whether %.20q does", descriptor), r.TellsOfThePast(message), want)
	}
}
