package decision

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// offer spreads calls over each of some minutes, and checks how many pass in each.
func (r *rig) offer(minutes ...[2]int) {
	r.Helper()
	for i, minute := range minutes {
		offered, passed, end := minute[0], 0, r.clock.Now().Add(time.Minute)
		for range offered {
			passed += r.count(1, "k=a")
			r.clock.Advance(time.Minute / time.Duration(offered))
		}
		if r.clock.Set(end); passed != minute[1] {
			r.Errorf("in minute %d, %d of %d passed, want %d", i+1, passed, offered, minute[1])
		}
	}
}

const guarded = "max_acceleration: {rate: 20, unit: minute}, "

func TestTheGuardHoldsUntilTheRateIsBack(t *testing.T) {
	for _, kind := range []string{"", "algorithm: fixed_window, ", "algorithm: sliding_log, "} {
		onBothBackends(t, oneLimit(guarded+kind+"unit: week, requests_per_unit: 10000"), func(r *rig) {
			r.offer([2]int{30, 30}, [2]int{50, 50}, [2]int{40, 40}, [2]int{90, 60}, [2]int{90, 0}, [2]int{41, 0}, [2]int{40, 0}, [2]int{60, 60})
		})
	}
}

func TestTheGuardLetsGoOfARateThatTheLimitAllows(t *testing.T) {
	onBothBackends(t, oneLimit(guarded+"unit: minute, requests_per_unit: 100"), func(r *rig) {
		r.offer([2]int{10, 10}, [2]int{80, 30}, [2]int{80, 80}, [2]int{0, 0}, [2]int{110, 100})
	})
}

func TestTheGuardSaysWhyAndForHowLong(t *testing.T) {
	onBothBackends(t, oneLimit(guarded+"unit: day, requests_per_unit: 1000"), func(r *rig) {
		r.offer([2]int{5, 5})
		r.clock.Advance(10 * time.Second)
		r.admits(25, 25, "k=a")
		r.deniedFor("max_acceleration 110", "k=a")
		r.equal("the calls left", r.left("k=a"), 970)
		r.clock.Advance(110 * time.Second)
		r.admits(1, 1, "k=a")
	})
}

func TestADelayedCallDoesNotSlipPastTheGuard(t *testing.T) {
	r := inMemory(t, oneLimit("max_acceleration: {rate: 2, unit: second}, unit: day, requests_per_unit: 100, on_exceeded: {action: delay, max_delay: 5s}"))
	r.admits(1, 1, "k=a")
	r.clock.Advance(time.Second)
	r.frozen = true
	r.admits(3, 6, "k=a")
	r.equal("the trips", r.trips, 1)
}

// Only a rule file can be warned of the error of a period with few syncs in it.
func TestAShortOverrideOfAnEstimatedLimitIsExact(t *testing.T) {
	r := inMemory(t, "")
	r.options.SyncInterval = 2 * time.Second
	for _, each := range []struct {
		unit, descriptor string
		want             backend.Algorithm
	}{
		{"hour", "k=a @5/MINUTE", backend.SlidingWindow},
		{"minute", "k=a @5/SECOND", backend.SlidingWindow},
		{"minute", "k=a @5/MINUTE", backend.Estimated},
		{"minute", "k=a", backend.Estimated},
	} {
		r.load(oneLimit("consistency: estimated, requests_per_unit: 10, unit: " + each.unit))
		d := new(Decision)
		d.Message, _ = proto.Marshal(testenv.Call("d", each.descriptor))
		testenv.Must(r, r.Match(d))
		d.Price(nil)
		r.equal("by the "+each.unit+", the algorithm of "+each.descriptor, d.Lines[0].Limit.Algorithm, each.want)
	}
}
