package estimated

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// stop does what SIGTERM does.
func (c *cluster) stop(replica int) {
	ctx, cancel := context.WithCancel(c.Context())
	cancel()
	c.stores[replica].Run(ctx)
}

// replace starts a new process instead of a replica's.
func (c *cluster) replace(replica int) {
	options := c.stores[replica].Options
	options.Board = c.board.view()
	c.stores[replica] = New(options)
	c.stores[replica].SetInterval(100 * time.Millisecond)
}

func TestARollingRestartAdmitsNoMore(t *testing.T) {
	for _, limit := range []float64{10, 1e6} {
		c, r := newCluster(t, 3), request("k", limit, time.Hour, 1)
		c.take(0, always(with(r, backend.Take, limit)))
		for i := range c.stores {
			c.stop(i)
			c.replace(i)
			c.equal("the calls on a new replica", c.count(i, 20, r), 0)
		}
	}
}

func TestAnOldReplicaAsksBeforeItSpendsMuchOfAStrangeBucket(t *testing.T) {
	c, small, large := newCluster(t, 2), request("small", 10, time.Hour, 1), request("large", 10_000, time.Hour, 1)
	c.take(0, always(with(small, backend.Take, 10)), always(with(large, backend.Take, 10_000)))
	c.pass(time.Minute)
	c.equal("the calls on a small limit", c.count(1, 20, small), 0)
	c.equal("those on a large one", c.count(1, 1000, large), 24)
}

// A hungBoard answers nothing until it is closed.
type hungBoard chan struct{}

func (b hungBoard) Exchange(context.Context, []backend.Post) (int64, error) {
	<-b
	return 0, context.DeadlineExceeded
}

func TestAHungBoardHoldsUpOnlyTheFirstCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		board := make(hungBoard)
		defer close(board)
		s := New(Options{Board: board, Replicas: func() int { return 2 }, MaxBuckets: 100, Now: time.Now})
		for i, call := range []struct{ patience, waits time.Duration }{
			{20 * time.Millisecond, 10 * time.Millisecond}, {time.Hour, 240 * time.Millisecond}, {time.Hour, 0},
		} {
			began, results := time.Now(), make([]backend.Result, 1)
			err := s.Take(began.Add(call.patience), []backend.Request{request(strconv.Itoa(i), 10, time.Hour, 1)}, results)
			if waited := time.Since(began); err != nil || results[0].Denied || waited != call.waits {
				t.Errorf("call %d got %+v and %v after %v", i, results[0], err, waited)
			}
		}
	})
}

const manyKeys = maxQuietQueue + 2*maxKeysPerSync

func (c *cluster) chargeQuietKeys(count int) {
	c.stores[0].MaxBuckets = 2 * count
	for i := range count {
		c.count(0, 1, request("quiet"+strconv.Itoa(i), 1e6, time.Hour, 1))
	}
}

func (c *cluster) quietKeysPosted(count int) (posted int) {
	for i := range count {
		posted += min(len(c.board.notes["quiet"+strconv.Itoa(i)]), 1)
	}
	return posted
}

func TestStoppingPostsEverything(t *testing.T) {
	c := newCluster(t, 2)
	c.pass(time.Minute)
	c.chargeQuietKeys(manyKeys)
	c.stop(0)
	c.equal("the keys posted", c.quietKeysPosted(manyKeys), manyKeys)
}

func TestStoppingHandsOverAPlainRefund(t *testing.T) {
	c := newCluster(t, 2)
	c.charge(0, 40)
	c.pass(time.Second)
	c.settle(1, backend.Reading{}, -30)
	c.stop(1)
	c.replace(1)
	c.pass(10 * time.Second)
	c.usedEverywhere("afterwards", 10)
}

func TestKeysThatOverflowTheQuietQueueArePostedInTheEnd(t *testing.T) {
	const keys = maxQuietQueue + 100
	c := newCluster(t, 2)
	c.pass(time.Minute)
	c.chargeQuietKeys(keys)
	c.pass(4 * time.Minute)
	c.equal("the keys posted", c.quietKeysPosted(keys), keys)
}
func TestCountsArePostedAgainWhenTheBoardLosesThem(t *testing.T) {
	c := newCluster(t, 2)
	c.chargeQuietKeys(1000)
	c.pass(10 * time.Second)
	c.board.notes = nil
	c.pass(200 * time.Millisecond)
	c.equal("the keys posted after a restart", c.quietKeysPosted(1000), 1000)

	c.pass(5 * time.Second)
	for i := range 500 {
		delete(c.board.notes, "quiet"+strconv.Itoa(i))
	}
	c.pass(5 * time.Second)
	c.equal("those after one shard's", c.quietKeysPosted(1000), 1000)
}
func TestADepartedPeersCountIsPostedAgainOnce(t *testing.T) {
	c := newCluster(t, 4)
	for i := range c.stores {
		c.charge(i, 10)
	}
	c.pass(time.Second)
	c.usedEverywhere("at first", 40)
	for round := range 2 {
		c.replace(round)
		c.usage(round, hundred)
		c.board.notes = nil
		c.pass(time.Second)
		c.replace(3)
		c.usedEverywhere("after a loss", 40)
	}
	c.pass(time.Minute)
	c.usedEverywhere("a period later", 0)
}
