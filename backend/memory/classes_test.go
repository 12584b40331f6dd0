package memory

import (
	"bytes"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/eviction"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const month = 30 * 24 * time.Hour

// callers are many keys under one limit of 10.
type callers struct {
	name       string
	period     time.Duration
	algorithm  backend.Algorithm
	registered bool
}

func (c callers) take(s *Store, caller int, op backend.Op, cost int64) backend.Result {
	period := c.period.Microseconds()
	shape := &backend.Shape{Algorithm: c.algorithm, Capacity: 10, Price: 1, Period: period, Gain: 10, Every: period}
	request := backend.Request{Key: []byte(c.name + strconv.Itoa(caller)), Shape: shape, Op: op, Cost: cost, Registered: c.registered}
	var results [1]backend.Result
	_ = s.Take(time.Time{}, []backend.Request{request}, results[:])
	return results[0]
}

func (c callers) spend(s *Store, count int, costs ...int64) {
	for caller := range count {
		for _, cost := range costs {
			c.take(s, caller, backend.Take, cost)
		}
	}
}

func (c callers) forgotten(s *Store, count int) (forgotten int) {
	for caller := range count {
		if c.take(s, caller, backend.Peek, 0).Used == 0 {
			forgotten++
		}
	}
	return forgotten
}

func TestAFloodTakesNoUsageFromAnotherClass(t *testing.T) {
	for name, c := range map[string]struct {
		kept, flood callers
		count       int
	}{
		"registered, brief flood":     {callers{period: month, registered: true}, callers{period: time.Minute}, 1500},
		"registered, monthly flood":   {callers{period: time.Minute, registered: true}, callers{period: month}, 1500},
		"registered, flood of logs":   {callers{period: month, registered: true}, callers{period: month, algorithm: backend.SlidingLog}, 1500},
		"monthly, daily flood":        {callers{period: month}, callers{period: 24 * time.Hour}, 1500},
		"daily, brief flood":          {callers{period: 24 * time.Hour}, callers{period: time.Minute}, 1500},
		"brief, in the class's share": {callers{period: time.Minute}, callers{period: month}, 250},
	} {
		c.flood.name = "flood"
		clock := testenv.NewClock()
		s := New(2000, clock.Now)
		c.kept.spend(s, c.count, 1)
		c.flood.spend(s, 3000, 5, 5, 1)
		if lost := c.kept.forgotten(s, c.count); lost > 0 {
			t.Errorf("%s: %d lost their usage", name, lost)
		}

		var snapshot bytes.Buffer
		testenv.Must(t, s.Save(&snapshot))
		s = New(2000, clock.Now)
		testenv.Must(t, restore(s, snapshot.Bytes()))
		c.flood.name = "later"
		c.flood.spend(s, 3000, 5, 5, 1)
		if lost := c.kept.forgotten(s, c.count); lost > 0 {
			t.Errorf("%s: %d lost their usage after a restart", name, lost)
		}
	}
}

func TestABucketIsKeptFromTheCallThatShowsItToBeRegistered(t *testing.T) {
	s := New(1000, testenv.NewClock().Now)
	unknown := callers{period: month}
	unknown.spend(s, 100, 1)
	callers{period: month, registered: true}.spend(s, 100, 1)
	unknown.spend(s, 100, 1) // as a settlement would
	callers{name: "flood", period: month}.spend(s, 5000, 9)
	if lost := unknown.forgotten(s, 100); lost > 0 {
		t.Errorf("%d lost their usage", lost)
	}
}

func TestABriefLimitHoldsInATableThatIsFullOfHigherClasses(t *testing.T) {
	s := New(2000, testenv.NewClock().Now)
	callers{name: "consumer", period: month, registered: true}.spend(s, 4000, 9)
	flood := callers{name: "flood", period: time.Minute}
	passed := 0
	for i := range 1600 {
		flood.take(s, i, backend.Take, 2)
		if i%8 == 0 && !flood.take(s, -1, backend.Take, 1).Denied {
			passed++
		}
	}
	if passed != 10 {
		t.Errorf("%d calls passed a limit of 10", passed)
	}
}

func TestClassesAddUpWhateverHappens(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, limit := range []int{1, 3, 200} {
		clock := testenv.NewClock()
		s := New(limit, clock.Now)
		for range 20_000 {
			c := callers{period: []time.Duration{time.Minute, time.Hour, month}[random.IntN(3)], registered: random.IntN(9) == 0}
			if random.IntN(2) == 0 {
				c.name = "log"
				c.algorithm = backend.SlidingLog
			}
			op := []backend.Op{backend.Take, backend.Take, backend.Take, backend.Refund, backend.Reset}[random.IntN(5)]
			c.take(s, random.IntN(100), op, 1)
			clock.Advance(time.Second)
		}
		sh := &s.shards[0]
		var sizes, logEntries [eviction.Classes]int
		for i := range sh.size {
			e := sh.at(position(i + 1))
			sizes[e.use.class()]++
			logEntries[e.use.class()] += len(sh.logs[e.key])
		}
		for i, c := range sh.classes {
			if c.size != sizes[i] || c.logEntries != logEntries[i] {
				t.Errorf("class %d counts %d and %d, and has %d and %d", i, c.size, c.logEntries, sizes[i], logEntries[i])
			}
		}
	}
}
