package decision

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/server/internal/state/guards"
)

const guardedDay = guarded + "unit: day, requests_per_unit: 10000"

// steadily sends calls at a rate for some time, and returns how many were denied.
func (r *rig) steadily(perMinute int, length time.Duration) (denied int) {
	r.Helper()
	gap := time.Minute / time.Duration(perMinute)
	for range length / gap {
		denied += 1 - r.count(1, "k=a")
		r.clock.Advance(gap)
	}
	return denied
}

func TestASteadyCallerMayPauseAtAnyMomentAndForAnyTime(t *testing.T) {
	for _, perMinute := range []int{30, 100} {
		for start := time.Duration(0); start < time.Minute; start += 19 * time.Second {
			for pause := 6 * time.Second; pause < 9*time.Minute; pause += 41 * time.Second {
				r := inMemory(t, oneLimit(guardedDay))
				r.steadily(perMinute, 2*time.Minute+start)
				r.clock.Advance(pause)
				if denied := r.steadily(perMinute, 3*time.Minute); denied > 0 {
					t.Fatalf("at %d a minute, a pause of %v from %v cost %d calls", perMinute, pause, start, denied)
				}
			}
		}
	}
}

func TestSilenceIsNoBaseline(t *testing.T) {
	onBothBackends(t, oneLimit(guardedDay), func(r *rig) {
		r.offer([2]int{30, 30}, [2]int{30, 30}, [2]int{}, [2]int{}, [2]int{30, 30}, [2]int{30, 30})
		// The last minute with calls is compared with while it is recent.
		r.clock.Advance(5 * time.Minute)
		r.offer([2]int{90, 50})
		r.clock.Advance(6 * time.Minute)
		r.offer([2]int{90, 90}, [2]int{120, 110})
	})
}

func TestALullIsNoBaselineUntilItHasLasted(t *testing.T) {
	onBothBackends(t, oneLimit(guardedDay), func(r *rig) {
		quiet := [2]int{10, 10}
		r.offer([2]int{100, 100}, quiet, quiet, quiet, quiet, quiet, [2]int{110, 110})
		r.offer(quiet, quiet, quiet, quiet, quiet, quiet, [2]int{110, 30})
	})
}

func TestARiseThatTrippedTheGuardIsNoBaseline(t *testing.T) {
	onBothBackends(t, oneLimit(guardedDay), func(r *rig) {
		r.offer([2]int{30, 30}, [2]int{90, 50}, [2]int{}, [2]int{30, 30}, [2]int{90, 50})
	})
}

func TestOneBusyMinuteEarnsOneBan(t *testing.T) {
	for _, ban := range []string{"10m", "3m"} {
		onBothBackends(t, oneLimit(guardedDay+", on_exceeded: {ban: {after: 3, within: 1m, for: "+ban+"}}"), func(r *rig) {
			r.offer([2]int{30, 30}, [2]int{30, 30}, [2]int{55, 50})
			r.steadily(30, 10*time.Minute)
			r.equal("the calls denied after the ban", r.steadily(30, 5*time.Minute), 0)
			r.equal("the bans made", r.bansMade, 1)
		})
	}
}

func TestAGuardCountsOnlyWhatTheOtherLimitsWouldAdmit(t *testing.T) {
	rules := func(shared, own string) string {
		return "descriptors:\n- {key: k, rate_limit: {" + guardedDay + shared + "}}\n- {key: ip, rate_limit: {" + own + "}}"
	}
	flood := func(r *rig, sync func()) {
		r.admits(1, 1, "k=a", "ip=flood")
		r.admits(29, 29, "k=a")
		sync()
		r.clock.Advance(time.Minute)
		r.admits(10, 300, "k=a", "ip=flood")
		sync()
		r.admits(40, 40, "k=a")
		sync()
	}
	const ownRate = "unit: minute, requests_per_unit: 10"
	const ownGuard = "unit: day, requests_per_unit: 1000, max_acceleration: {rate: 9, unit: minute}"
	for _, own := range []string{ownRate, ownGuard} {
		onBothBackends(t, rules("", own), func(r *rig) {
			flood(r, func() {})
			r.admits(0, 1, "k=a")
		})
		t.Run("in different slots", func(t *testing.T) {
			r := inMemory(t, rules("", own))
			whole := r.Store
			r.Store = backend.Split(func(request *backend.Request) backend.Route {
				return backend.Route{Store: waiting{whole}, Partition: uint64(request.Key[3])}
			})
			flood(r, func() {})
			r.admits(0, 1, "k=a")
		})
	}
	t.Run("beside an estimated limit", func(t *testing.T) {
		r := inMemory(t, rules(", consistency: estimated", ownRate))
		exact := r.Store
		deferred := guards.New(guards.Options{Exact: exact, Now: r.clock.Now, Most: 10, Tripped: func() { r.trips++ }})
		estimates := estimated.New(estimated.Options{MaxBuckets: 100, Now: r.clock.Now})
		r.Store = backend.Split(func(request *backend.Request) backend.Route {
			switch {
			case request.Deferred:
				return backend.Route{Store: deferred, Local: true}
			case request.Shape.Algorithm == backend.Estimated:
				return backend.Route{Store: estimates, Local: true}
			}
			return backend.Route{Store: waiting{exact}}
		})
		flood(r, func() { deferred.Send() })
		r.equal("the trips", r.trips, 0)
		r.admits(1, 1, "k=a")
		deferred.Send()
		r.admits(0, 1, "k=a")
	})
}

// A waiting store has no answer at hand, as a remote one has not.
type waiting struct{ backend.Store }

func TestAGuardDoesNotCountWhatItsOwnLimitDenies(t *testing.T) {
	onBothBackends(t, oneLimit(guarded+"unit: minute, requests_per_unit: 40, algorithm: fixed_window"), func(r *rig) {
		r.offer([2]int{30, 30}, [2]int{300, 40}, [2]int{300, 40})
		r.equal("the trips", r.trips, 0)
	})
}

func TestAGuardThatOnlyFlagsStillHolds(t *testing.T) {
	onBothBackends(t, oneLimit(guardedDay+", on_exceeded: {action: flag}"), func(r *rig) {
		r.offer([2]int{30, 30}, [2]int{90, 90})
		r.equal("the reason", note(r.call("k=a"), "reason"), "max_acceleration")
		r.equal("the trips", r.trips, 1)
	})
}

func TestBeingThrottledIsNoBaseline(t *testing.T) {
	const limit = guarded + "unit: hour, burst: 90, requests_per_unit: "
	onBothBackends(t, oneLimit(limit+"120"), func(r *rig) {
		r.steadily(30, 15*time.Minute)
		r.load(oneLimit(guarded + "unit: hour, requests_per_unit: 100000"))
		r.equal("the calls denied once the limit is raised", r.steadily(30, 2*time.Minute), 0)
		r.equal("the trips", r.trips, 0)
	})
}

func TestALongHoldGivesWayAtTheAllowedRise(t *testing.T) {
	onBothBackends(t, oneLimit(guardedDay), func(r *rig) {
		r.offer([2]int{3, 3}, [2]int{60, 23})
		r.equal("the calls denied", r.steadily(60, 9*time.Minute), 9*60)
		r.offer([2]int{60, 60}, [2]int{90, 80})
	})
}

func TestACallTooLargeForItsLimitIsNotBlamedOnTheGuard(t *testing.T) {
	r := inMemory(t, oneLimit(guardedDay))
	r.offer([2]int{5, 5})
	r.equal("the reason", note(r.call("k=a x20000"), "reason"), "")
}
