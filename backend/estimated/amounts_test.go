package estimated

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

func always(r backend.Request) backend.Request {
	r.Always = true
	return r
}

func TestALowerAmountForgetsNoUsage(t *testing.T) {
	for replicas := 1; replicas <= 2; replicas++ {
		c, high := newCluster(t, replicas), request("k", 1000, time.Hour, 1)
		c.take(0, always(with(high, backend.Take, 901)))
		c.take(0, always(request("k", 10, time.Hour, 1)))
		c.pass(time.Second)
		c.equal("the usage", c.usage(replicas-1, high), 902)
	}
}

func TestALowerAmountStarvesNoCallerOfAHigherOne(t *testing.T) {
	c, low, admitted := newCluster(t, 2), request("k", 5, time.Minute, 1), 0
	for range 50 {
		admitted += c.count(0, 10, hundred) + c.count(0, 1, low)
		c.pass(100 * time.Millisecond)
	}
	c.equal("the calls admitted", admitted, 100)
}

func TestAHigherAmountLendsNoAllowanceToALowerOne(t *testing.T) {
	for _, op := range []backend.Op{backend.Probe, backend.Refund, backend.Peek} {
		c, admitted := newCluster(t, 3), 0
		for range 5 {
			for i := range c.stores {
				c.take(i, hundred, with(request("k", 1e6, time.Minute, 1), op, 0))
			}
			c.pass(100 * time.Millisecond)
		}
		for i := range c.stores {
			admitted += c.count(i, 200, hundred)
		}
		if admitted == 0 || admitted > 85 {
			t.Errorf("%d passed with room for 85, after the operation %d", admitted, op)
		}
	}
}

func TestNoSequenceOfAmountsPassesMoreThanTheHighest(t *testing.T) {
	for seed := range uint64(60) {
		random, replicas := rand.New(rand.NewPCG(seed, 0)), 1+int(seed%3)
		c, admitted := newCluster(t, replicas), 0
		for range 300 {
			r := request("k", []float64{5, 40, 100}[random.IntN(3)], time.Hour, 1)
			r.Always = seed%2 == 0
			admitted += c.count(random.IntN(replicas), 1+random.IntN(5), r)
			// A replica that has lost track of a bucket has a bound of its own.
			for i := range replicas {
				c.take(i, with(r, backend.Probe, 1))
			}
			c.pass(time.Duration(random.IntN(2)) * 100 * time.Millisecond)
		}
		if admitted > 100+replicas-1 {
			t.Errorf("seed %d: %d passed on %d replicas", seed, admitted, replicas)
		}
	}
}
