//go:build !race

package estimated

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A budget is a token limit whose calls are charged an estimate, and corrected
// a moment later. They offer three times the limit in true tokens.
type budget struct {
	limit, estimate, actual float64
	period                  time.Duration
	replicas                int
	random                  bool // or else round-robin, where a call and its correction take a turn each
	timed                   bool
	outage                  bool // as in a scenario
}

// A spend holds true tokens as errors in percent of the limit: the most and least
// in a whole period counted from the start, and the most in any trailing one.
type spend struct{ most, least, peak float64 }

func (w *world) call(r *replica, request backend.Request) backend.Result {
	results := make([]backend.Result, 1)
	if r.decide([]backend.Request{request}, results); len(r.hurry) > 0 {
		<-r.hurry
		w.sync(r)
	}
	return results[0]
}

func (b budget) simulate() (o spend) {
	const periods, load, callTime = 12, 3, 5000
	w := &world{scenario: scenario{outage: b.outage}, random: rand.New(rand.NewPCG(uint64(b.replicas), 1)), now: -5e6}
	for range b.replicas {
		w.replicas = append(w.replicas, w.newReplica(b.replicas))
	}
	arrivals, turn := rand.New(rand.NewPCG(uint64(b.replicas), 2)), 0
	next := func() *replica {
		if turn++; b.random {
			turn = arrivals.IntN(b.replicas)
		}
		return w.replicas[turn%b.replicas]
	}
	charge := request("k", b.limit, b.period, b.estimate)
	correction := with(charge, backend.Refund, b.estimate-b.actual)
	if b.actual > b.estimate {
		correction = always(with(charge, backend.Take, b.actual-b.estimate))
	}

	var admitted []int64
	period, spent, oldest := b.period.Microseconds(), make([]float64, periods), 0
	for t := 0.0; t < periods; t += arrivals.ExpFloat64() * b.actual / (load * b.limit) {
		w.runUntil(int64(t * float64(period)))
		charger, settler, correction := next(), next(), correction
		result := w.call(charger, charge)
		if result.Denied {
			continue
		}
		if b.timed {
			correction.Undoes = result.Reading
		}
		w.after(callTime, func() { w.call(settler, correction) })

		spent[int(t)], admitted = spent[int(t)]+b.actual, append(admitted, w.now)
		for admitted[oldest] <= w.now-period {
			oldest++
		}
		o.peak = max(o.peak, float64(len(admitted)-oldest)*b.actual)
	}
	percent := func(tokens float64) float64 { return 100 * (tokens/b.limit - 1) }
	return spend{percent(slices.Max(spent)), percent(slices.Min(spent)), percent(o.peak)}
}

func TestSimulationOfSettling(t *testing.T) {
	t.Parallel()
	for _, row := range []struct {
		budget
		over, under float64 // in percent
	}{
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 200, actual: 100, replicas: 2}, 5, 5},
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 200, actual: 100, replicas: 3}, 5, 5},
		// One replica has every charge, and a fifth of the limit is refunded in each interval.
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 200, actual: 20, replicas: 2}, 5, 20},
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 200, actual: 20, replicas: 3}, 5, 5},
		// The last 900 are too few for an estimate, even on one replica.
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 1000, actual: 100, replicas: 1}, 5, 10},
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 1000, actual: 100, replicas: 3}, 5, 12},
		{budget{limit: 10_000, period: 5 * time.Second, estimate: 50, actual: 100, replicas: 2}, 5, 5},
		{budget{limit: 120_000, period: time.Minute, estimate: 1000, actual: 100, replicas: 2}, 2, 2},
		{budget{limit: 120_000, period: time.Minute, estimate: 1000, actual: 100, replicas: 10}, 2, 2},
	} {
		line := fmt.Sprintf("| %v in %v | %v / %v | %d |", row.limit, row.period, row.estimate, row.actual, row.replicas)
		for _, row.timed = range []bool{true, false} {
			for _, row.random = range []bool{false, true} {
				o := row.simulate()
				if line += fmt.Sprintf(" %+.1f / %+.1f (%+.1f) |", o.most, o.least, o.peak); !*printsTable && (o.peak > row.over || o.least < -row.under) {
					t.Errorf("%+v: %+v", row.budget, o)
				}
			}
		}
		if *printsTable {
			fmt.Println(line)
		}
	}
}

func TestSimulationOfSettlingInAnOutage(t *testing.T) {
	b := budget{limit: 120_000, period: *simPeriod, estimate: 200, actual: 100, outage: true}
	for _, b.replicas = range []int{2, 3} {
		for _, b.timed = range []bool{true, false} {
			for _, b.random = range []bool{false, true} {
				if o := b.simulate(); o.peak > 5 {
					t.Errorf("%+v: %+v", b, o)
				}
			}
		}
	}
}
