package estimated

import (
	"strconv"
	"testing"
	"time"
)

func TestANewCallerIsLimitedInAFullTable(t *testing.T) {
	for _, keysBetweenCalls := range []int{1, 20, 150} {
		c := newCluster(t, 1)
		c.stores[0].MaxBuckets = 1000
		tenADay := func(key string, calls int) int { return c.count(0, calls, request(key, 10, 24*time.Hour, 1)) }
		tenADay("throttled", 11)
		for i := range 2000 {
			tenADay("old"+strconv.Itoa(i), 2)
		}
		admitted := 0
		for i := range 200 * keysBetweenCalls {
			if tenADay(strconv.Itoa(i), 1); i%keysBetweenCalls == 0 {
				admitted += tenADay("newcomer", 1)
			}
		}
		c.equal("the newcomer's calls", admitted, 10)
		c.equal("the throttled caller's", tenADay("throttled", 1), 0)
	}
}

func TestAFloodOfHopelessCallsFreesNoThrottledCaller(t *testing.T) {
	c := newCluster(t, 2)
	c.stores[0].MaxBuckets = 100
	c.drain(0, hundred)
	c.board.down = true
	for i := range 5000 {
		c.count(0, 1, request(strconv.Itoa(i), 10, time.Minute, 11))
	}
	c.equal("the throttled caller's calls", c.count(0, 1, hundred), 0)
}

func TestAReplyForAnEvictedBucketIsNotTakenByItsSuccessor(t *testing.T) {
	c := newCluster(t, 2)
	s := c.stores[0]
	c.count(0, 10, hundred)
	round := s.begin(nil)
	boardTime, err := s.Board.Exchange(t.Context(), round.posts)

	evicted, _ := s.counters.find(hundred.Key)
	s.drop(evicted)
	c.count(0, 20, hundred)
	s.finish(round, boardTime, err)
	c.equal("the rest of the successor's even share", c.count(0, 100, hundred), 30)
}
