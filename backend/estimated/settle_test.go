package estimated

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// charge returns the reading that a receipt would hold.
func (c *cluster) charge(replica int, units float64) backend.Reading {
	return c.take(replica, always(with(hundred, backend.Take, units)))[0].Reading
}

// settle corrects a charge by some units, up or down.
func (c *cluster) settle(replica int, charge backend.Reading, units float64) {
	r := always(with(hundred, backend.Take, units))
	if units < 0 {
		r = with(hundred, backend.Refund, -units)
	}
	r.Undoes = charge
	c.take(replica, r)
}

func (c *cluster) reset(replica int) {
	r := with(hundred, backend.Reset, 0)
	r.Fresh = true
	c.take(replica, r)
}

func (c *cluster) usedEverywhere(when string, want int) {
	c.Helper()
	for i := range c.stores {
		c.equal("the usage "+when, c.usage(i, hundred), want)
	}
}

// wherever runs a test that charges on replica 0 and settles on another or the same.
func wherever(t *testing.T, test func(c *cluster, settler int)) {
	t.Run("alone", func(t *testing.T) { test(newCluster(t, 1), 0) })
	t.Run("on the same replica", func(t *testing.T) { test(newCluster(t, 2), 0) })
	t.Run("on another", func(t *testing.T) { test(newCluster(t, 3), 1) })
}

func TestAReadingIsInUnixTime(t *testing.T) {
	wherever(t, func(c *cluster, _ int) {
		c.equal("the time", int(c.charge(0, 1).At), int(c.clock.Now().UnixMicro()))
	})
}

func TestACorrectionLeavesWithItsCharge(t *testing.T) {
	for _, correction := range []int{-30, 30} {
		wherever(t, func(c *cluster, settler int) {
			first := c.charge(0, 40)
			c.pass(20 * time.Second)
			c.charge(0, 20)
			c.pass(10 * time.Second)
			c.settle(settler, first, float64(correction))
			c.pass(29 * time.Second)
			c.usedEverywhere("before the charge leaves", 60+correction)
			c.pass(1100 * time.Millisecond)
			c.usedEverywhere("after it has left", 20)
			c.settle(settler, first, float64(correction))
			c.pass(time.Second)
			c.usedEverywhere("after a late correction", 20+max(correction, 0))
		})
	}
}

func TestARefundMayArriveBeforeItsChargeIsReported(t *testing.T) {
	for _, timed := range []bool{true, false} {
		wherever(t, func(c *cluster, settler int) {
			charge := c.charge(0, 40)
			if !timed {
				charge = backend.Reading{}
			}
			c.settle(settler, charge, -30)
			c.pass(time.Second)
			c.usedEverywhere("afterwards", 10)
		})
	}
}

func TestARefundOfAWipedChargeGivesNothing(t *testing.T) {
	for _, pause := range []time.Duration{0, time.Second} {
		wherever(t, func(c *cluster, settler int) {
			wiped := c.charge(0, 40)
			c.pass(pause)
			c.reset(0)
			c.pass(pause)
			kept := c.charge(0, 50)
			c.settle(settler, wiped, -30)
			c.pass(time.Second)
			c.usedEverywhere("after that refund", 50)
			c.settle(settler, kept, -30)
			c.pass(time.Second)
			c.usedEverywhere("after one of a later charge", 20)
		})
	}
}

func TestARepeatedRefundStopsAtFull(t *testing.T) {
	wherever(t, func(c *cluster, settler int) {
		charge := c.charge(0, 40)
		c.pass(time.Second)
		c.usedEverywhere("at first", 40)
		for range 5 {
			c.settle(settler, charge, -40)
		}
		c.pass(time.Second)
		c.equal("the calls admitted", c.drain(0, hundred), 100)
	})
}

func TestARefundFindsItsChargeAfterARestart(t *testing.T) {
	c := newCluster(t, 1)
	first := c.charge(0, 40)
	c.pass(20 * time.Second)
	c.charge(0, 20)
	var saved bytes.Buffer
	testenv.Must(t, c.stores[0].Save(&saved))
	c.pass(10 * time.Second)
	c.stores[0] = New(c.stores[0].Options)
	testenv.Must(t, c.stores[0].Restore(io.NewSectionReader(bytes.NewReader(saved.Bytes()), 0, int64(saved.Len()))))
	c.settle(0, first, -30)
	c.usedEverywhere("after the refund", 30)
	c.pass(30 * time.Second)
	c.usedEverywhere("once the charge has left", 20)
}

func TestAPlainRefundTakesBackTheLatestCharges(t *testing.T) {
	wherever(t, func(c *cluster, settler int) {
		c.charge(0, 40)
		c.pass(20 * time.Second)
		c.charge(0, 20)
		c.pass(10 * time.Second)
		c.settle(settler, backend.Reading{}, -30)
		c.pass(10 * time.Second)
		c.charge(0, 5)
		c.pass(time.Second)
		c.usedEverywhere("after the refund", 35)
		c.pass(20 * time.Second)
		c.usedEverywhere("once the first charge has left", 5)
		c.pass(20 * time.Second)
		c.usedEverywhere("once the second has", 5)
	})
}

func TestAPlainRefundLeavesWithItsChargeDespiteALaterOne(t *testing.T) {
	wherever(t, func(c *cluster, settler int) {
		c.charge(0, 40)
		c.pass(50 * time.Second)
		c.settle(settler, backend.Reading{}, -40)
		c.pass(100 * time.Millisecond)
		c.charge(settler, 30)
		c.pass(20 * time.Second)
		if used := c.usage(settler, hundred); used < 30-100/16 || used > 30 {
			c.Errorf("the usage is %d once the refunded charge has left", used)
		}
	})
}

func TestPlainRefundsStopAtFull(t *testing.T) {
	c := newCluster(t, 3)
	c.charge(0, 40)
	c.pass(time.Second)
	c.settle(1, backend.Reading{}, -40)
	c.settle(2, backend.Reading{}, -40)
	c.pass(time.Second)
	if admitted := c.drain(0, hundred); admitted < 60 || admitted > 100 {
		t.Errorf("%d passed after two replicas refunded one charge", admitted)
	}

	c = newCluster(t, 2)
	c.settle(1, backend.Reading{}, -100)
	c.clock.Advance(10 * time.Millisecond)
	if admitted := c.drain(0, hundred); admitted < 100 || admitted > 107 {
		t.Errorf("%d passed straight after a refund of nothing", admitted)
	}
}

func TestACorrectionIsNotAnOfferedCall(t *testing.T) {
	c, r := newCluster(t, 1), request("k", 1e9, time.Minute, 1)
	r.Shape.MaxAcceleration = 50
	for tenth := range 60 {
		extra := always(r)
		extra.Undoes = c.take(0, r)[0].Reading
		c.count(0, tenth*tenth/10, extra)
		c.pass(100 * time.Millisecond)
	}
	c.equal("the guard's trips", c.surges, 0)
}

func TestSettlingKeepsLogsAndReportsBounded(t *testing.T) {
	c, random := newCluster(t, 2), rand.New(rand.NewPCG(1, 1))
	for i := range 20_000 {
		c.clock.Advance(time.Millisecond)
		if c.settle(random.IntN(2), c.charge(random.IntN(2), 10), -9.999); i%100 == 0 {
			c.pass(100 * time.Millisecond)
		}
	}
	for i, s := range c.stores {
		k, _ := s.counters.find([]byte("k"))
		if entries, size := len(k.log()), len(c.board.notes["k"][i]); entries > 4096 || entries != s.entries || size > 4096 {
			t.Errorf("a log has %d entries, counted as %d, and its report %d bytes", entries, s.entries, size)
		}
	}
}

func TestRefundsLapseInAnOutageToo(t *testing.T) {
	for _, timed := range []bool{true, false} {
		c := newCluster(t, 2)
		charge := c.charge(0, 40)
		c.pass(time.Second)
		c.usedEverywhere("at first", 40)
		c.board.down = true
		c.pass(10 * time.Second)
		if !timed {
			charge = backend.Reading{}
		}
		c.settle(1, charge, -40)
		c.charge(1, 1)
		c.pass(55 * time.Second)
		if admitted := c.drain(1, hundred); admitted > 50 {
			t.Errorf("%d passed on one replica of two, after a refund that was timed: %v", admitted, timed)
		}
	}
}

func TestSettledUsageFollowsALedger(t *testing.T) {
	type line struct {
		backend.Reading
		units   float64
		settled bool
	}
	for seed := range uint64(90) {
		random, replicas := rand.New(rand.NewPCG(seed, 0)), 1+int(seed%3)
		c, largest := newCluster(t, replicas), []float64{0.2, 3, 12}[random.IntN(3)]
		var ledger []line
		for range 30 {
			for range random.IntN(6) {
				units := largest * random.Float64()
				ledger = append(ledger, line{Reading: c.charge(random.IntN(replicas), units), units: units})
				c.clock.Advance(time.Duration(random.IntN(3)) * time.Millisecond)
				c.board.now = c.clock.Now().UnixMicro()
				if l := &ledger[len(ledger)-1-random.IntN(min(len(ledger), 8))]; !l.settled {
					change := l.units * (1.25*random.Float64() - 1)
					c.settle(random.IntN(replicas), l.Reading, change)
					if l.settled = true; l.At+hundred.Shape.Period > c.board.now {
						l.units += change
					} else if change > 0 {
						ledger = append(ledger, line{backend.Reading{At: c.board.now}, change, true})
					}
				}
			}
			c.pass(time.Duration(5+random.IntN(80)) * 100 * time.Millisecond)
			want := 0.0
			for _, l := range ledger {
				if l.At+hundred.Shape.Period > c.board.now {
					want += l.units
				}
			}
			peek := with(hundred, backend.Peek, 0)
			peek.Fresh = true
			got := float64(c.take(random.IntN(replicas), peek)[0].Used) / peek.Shape.Price
			if entry, step := 100.0/entriesPerCount, 100.0/farSteps; got < want-entry || got > want+entry+(entry+step)*float64(replicas-1) {
				t.Fatalf("seed %d: the usage is %v on %d replicas, and %v in the ledger", seed, got, replicas, want)
			}
		}
	}
}
