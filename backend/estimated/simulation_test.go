//go:build !race

// The simulation has one goroutine, and the race detector would only slow it.

package estimated

import (
	"container/heap"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

var (
	printsTable = flag.Bool("table", false, "print the errors, beside those of two simpler methods")
	simPeriod   = flag.Duration("period", time.Minute, "the simulated limit's period")
	simLimit    = flag.Float64("limit", 60_000, "the simulated limit")
	simInterval = flag.Duration("interval", 100*time.Millisecond, "the simulated --sync-interval")
)

// A scenario gives load as a multiple of the limit, at a time in periods.
type scenario struct {
	name   string
	load   func(t float64) float64
	target func(t float64, replicas int, random *rand.Rand) int // even if nil
	steady bool                                                 // overloaded throughout
	churn  bool                                                 // one replica dies at 1.2, and one joins at 1.4
	skewed bool
	late   bool
	outage bool // the board is away from 0.7 to 1.9
}

func constant(load float64) func(float64) float64 { return func(float64) float64 { return load } }

func mostlyOn(hot func(t float64) int) func(float64, int, *rand.Rand) int {
	return func(t float64, replicas int, random *rand.Rand) int {
		if random.Float64() < 0.9 {
			return hot(t) % replicas
		}
		return random.IntN(replicas)
	}
}

var (
	onFirst   = mostlyOn(func(float64) int { return 0 })
	scenarios = []scenario{
		{name: "Steady overload, 2x", load: constant(2), steady: true},
		{name: "Ramp to 5x", load: func(t float64) float64 { return 2 * t }},
		{name: "Step from idle to 10x", load: constant(10)},
		{name: "90% on one replica", load: constant(2), target: onFirst, steady: true},
		{name: "Moving hot spot", load: constant(2), target: mostlyOn(func(t float64) int { return int(t * 7) })},
		{name: "A death and a join", load: constant(2), churn: true},
		{name: "Skewed clocks", load: constant(2), skewed: true, steady: true},
		{name: "Late reports", load: constant(2), late: true},
		{name: "Redis away for a period", load: constant(2), outage: true},
		{name: "Burst from idle at 1,000x", load: func(t float64) float64 {
			if t < 0.005 {
				return 1000
			}
			return 2
		}},
		{name: "Steady 80%", load: constant(0.8)},
		{name: "Steady 80%, 90% on one", load: constant(0.8), target: onFirst},
	}
)

type method int

const (
	estimating method = iota
	notExtrapolating
	evenSplit
)

type event struct {
	at  int64
	run func()
}

type agenda []event

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].at < a[j].at }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)        { *a = append(*a, e.(event)) }
func (a *agenda) Pop() any {
	e := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return e
}

// A world is replicas of the real Store on a virtual clock and board.
type world struct {
	scenario
	method   method
	random   *rand.Rand
	now      int64
	agenda   agenda
	board    fakeBoard
	replicas []*replica
}

type replica struct {
	*Store
	began           int64
	busy, due, dead bool
}

func (w *world) after(delay int64, run func()) { heap.Push(&w.agenda, event{w.now + delay, run}) }

func (w *world) runUntil(t int64) {
	for len(w.agenda) > 0 && w.agenda[0].at <= t {
		e := heap.Pop(&w.agenda).(event)
		w.now = e.at
		e.run()
	}
	w.now = t
}

func (w *world) periods() float64 { return float64(w.now) / float64(simPeriod.Microseconds()) }

func (w *world) newReplica(count int) *replica {
	var skew time.Duration
	rate := 1.0
	if w.skewed {
		skew, rate = time.Duration(w.random.NormFloat64()*float64(time.Minute)), 1+(w.random.Float64()-0.5)/1000
	}
	options := Options{
		Replicas: func() int { return count }, MaxBuckets: 1000,
		Now: func() time.Time { return time.UnixMicro(boardEpoch + int64(float64(w.now)*rate)).Add(skew) },
	}
	if w.method == evenSplit {
		return &replica{Store: New(options)}
	}
	options.Board = w.board.view()
	r := &replica{Store: New(options)}
	r.SetInterval(*simInterval)
	<-r.hurry
	w.after(w.random.Int64N(r.interval), func() { w.sync(r) })
	return r
}

// sync does what Run does, with the time on the wire made visible.
func (w *world) sync(r *replica) {
	if r.due = r.busy; r.busy || r.dead {
		return
	}
	r.busy = true
	latency := func() int64 {
		if w.late && w.random.IntN(5) == 0 {
			return w.random.Int64N(4 * r.interval)
		}
		return 200 + w.random.Int64N(600)
	}
	round, began := r.begin(nil), w.now
	r.began = began
	w.after(r.interval, func() {
		if r.began == began {
			w.sync(r)
		}
	})
	for i := 1; i <= len(round.counters) && w.method == notExtrapolating; i++ {
		note := []byte(round.posts[i].Note)
		binary.LittleEndian.PutUint64(note[velocity:], 0)
		binary.LittleEndian.PutUint64(note[acceleration:], 0)
		round.posts[i].Note = string(note)
	}
	w.after(latency(), func() {
		w.board.now, w.board.down = boardEpoch+w.now, w.outage && w.periods() > 0.7 && w.periods() < 1.9
		boardTime, err := r.Board.Exchange(context.Background(), round.posts)
		w.after(latency(), func() {
			r.finish(round, boardTime, err)
			w.after(max(began+r.forecastLifetime()-w.now, 0), func() {
				if r.busy = false; r.due {
					w.sync(r)
				}
			})
		})
	})
}

// An outcome holds the most and least admitted in any trailing period, as errors
// in percent of the limit. The least counts once a whole period has passed.
type outcome struct {
	over, under float64
	denied      int
}

func simulate(sc scenario, count int, m method) outcome {
	const length = 2.6
	w := &world{scenario: sc, method: m, random: rand.New(rand.NewPCG(uint64(count), 1))}
	w.now = -5e6
	for range count {
		w.replicas = append(w.replicas, w.newReplica(count))
	}
	w.runUntil(0)
	period, limit := simPeriod.Microseconds(), *simLimit
	if m == evenSplit {
		limit /= float64(count)
	}
	requests, results := []backend.Request{request("k", limit, *simPeriod, 1)}, make([]backend.Result, 1)
	if sc.churn {
		w.after(period*12/10, func() { w.replicas[0].dead, w.replicas = true, w.replicas[1:] })
		w.after(period*14/10, func() { w.replicas = append(w.replicas, w.newReplica(count)) })
	}

	var admitted []int64
	o, oldest := outcome{over: -100}, 0
	arrivals := rand.New(rand.NewPCG(uint64(count), 2))
	for t := 0.0; t < length; t += arrivals.ExpFloat64() / (max(sc.load(t), 0.01) * *simLimit) {
		w.runUntil(int64(t * float64(period)))
		target := arrivals.IntN(len(w.replicas))
		if sc.target != nil {
			target = sc.target(t, len(w.replicas), arrivals)
		}
		r := w.replicas[target]
		if r.decide(requests, results); results[0].Denied {
			o.denied++
		} else {
			admitted = append(admitted, w.now)
		}
		if len(r.hurry) > 0 {
			<-r.hurry
			w.sync(r)
		}

		for oldest < len(admitted) && admitted[oldest] <= w.now-period {
			oldest++
		}
		excess := 100 * (float64(len(admitted)-oldest)/(*simLimit) - 1)
		if o.over = max(o.over, excess); t > 1 {
			o.under = min(o.under, excess)
		}
	}
	return o
}

func TestSimulation(t *testing.T) {
	counts := []int{3, 10, 100}
	if *printsTable {
		printTable(counts)
		return
	}
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			for _, count := range counts {
				o := simulate(sc, count, estimating)
				if o.over > 5 || sc.steady && (o.over > 2 || o.under < -2) || sc.load(2) < 1 && o.denied > 0 {
					t.Errorf("%d replicas: %+v", count, o)
				}
			}
		})
	}
}

func printTable(counts []int) {
	for _, sc := range scenarios {
		cell := func(count int, m method) string {
			o := simulate(sc, count, m)
			if sc.load(2) < 1 {
				return fmt.Sprint(o.denied, " denied")
			}
			return fmt.Sprintf("%+.1f / %+.1f", o.over, o.under)
		}
		row := "| " + sc.name
		for _, count := range counts {
			row += " | " + cell(count, estimating)
		}
		for _, m := range []method{notExtrapolating, evenSplit} {
			row += " | " + cell(counts[1], m)
		}
		fmt.Println(row, "|")
	}
}
