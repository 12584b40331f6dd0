package estimated

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const boardEpoch = 1.8e15

// A fakeBoard is a board on a virtual clock, which Redis cannot be. The black-box
// tests run the same stores on the real one.
type fakeBoard struct {
	now   int64
	down  bool
	notes map[string][]string // by key, then by view
	views int
	posts int
}

type boardView struct {
	*fakeBoard
	index int
}

func (b *fakeBoard) view() backend.Board {
	b.views++
	return boardView{b, b.views - 1}
}

func (v boardView) Exchange(_ context.Context, posts []backend.Post) (int64, error) {
	if v.down {
		return 0, errors.New("down")
	}
	if v.notes == nil {
		v.notes = map[string][]string{}
	}
	for i, post := range posts {
		if notes := v.notes[post.Key]; post.Note != "" {
			notes = append(notes, make([]string, v.views-len(notes))...)
			notes[v.index], v.notes[post.Key] = post.Note, notes
			if !strings.HasPrefix(post.Key, markerKey) {
				v.posts++
			}
		}
		posts[i].Notes = slices.DeleteFunc(append([]string{}, v.notes[post.Key]...), func(note string) bool { return note == "" })
	}
	return v.now, nil
}

func request(key string, limit float64, period time.Duration, units float64) backend.Request {
	shape := &backend.Shape{Algorithm: backend.Estimated, Capacity: backend.MaxCapacity, Price: backend.MaxCapacity / limit, Period: period.Microseconds()}
	return backend.Request{Key: []byte(key), Shape: shape, Cost: int64(units * shape.Price)}
}

// A cluster is replicas that exchange in turn, with no delay.
type cluster struct {
	*testing.T
	clock  *testenv.Clock
	board  fakeBoard
	stores []*Store
	surges int
}

func newCluster(t *testing.T, replicas int) *cluster {
	c := &cluster{T: t, clock: testenv.NewClock()}
	for range replicas {
		options := Options{
			Replicas: func() int { return replicas }, MaxBuckets: 10_000,
			Now: c.clock.Now, Surged: func() { c.surges++ },
		}
		if replicas > 1 {
			options.Board = c.board.view()
		}
		s := New(options)
		s.SetInterval(100 * time.Millisecond)
		c.stores = append(c.stores, s)
	}
	c.pass(100 * time.Millisecond)
	return c
}

func (c *cluster) pass(d time.Duration) {
	for ; d > 0; d -= 100 * time.Millisecond {
		c.clock.Advance(100 * time.Millisecond)
		c.board.now = c.clock.Now().UnixMicro()
		for _, s := range c.stores {
			s.sweep()
			_ = s.exchange(c.Context(), nil)
		}
	}
}

func (c *cluster) take(replica int, requests ...backend.Request) []backend.Result {
	results := make([]backend.Result, len(requests))
	testenv.Must(c, c.stores[replica].Take(time.Time{}, requests, results))
	return results
}

func (c *cluster) count(replica, calls int, requests ...backend.Request) (admitted int) {
	for range calls {
		if backend.Admits(requests, c.take(replica, requests...)) {
			admitted++
		}
	}
	return admitted
}

// drain offers calls at every exchange until the replica has had all that it can.
func (c *cluster) drain(replica int, r backend.Request) (admitted int) {
	for range 20 {
		admitted += c.count(replica, 200, r)
		c.pass(100 * time.Millisecond)
	}
	return admitted
}

func (c *cluster) equal(what string, got, want int) {
	c.Helper()
	if got != want {
		c.Errorf("%s: got %d, want %d", what, got, want)
	}
}

func with(r backend.Request, op backend.Op, units float64) backend.Request {
	r.Op, r.Cost = op, int64(units*r.Shape.Price)
	return r
}

func (c *cluster) usage(replica int, r backend.Request) int {
	r.Op, r.Fresh = backend.Peek, true
	return int(math.Round(float64(c.take(replica, r)[0].Used) / r.Shape.Price))
}

var hundred = request("k", 100, time.Minute, 1)

func TestAloneItIsASlidingLog(t *testing.T) {
	c := newCluster(t, 1)
	c.equal("at first", c.count(0, 30, hundred), 30)
	c.pass(20 * time.Second)
	c.equal("later", c.count(0, 200, hundred), 70)
	c.equal("the wait in seconds", int(c.take(0, hundred)[0].Wait.Seconds()), 40)
	c.pass(40 * time.Second)
	c.equal("a period after the first", c.count(0, 200, hundred), 30)
	c.equal("with the limit raised", c.count(0, 200, request("k", 150, time.Minute, 1)), 50)
	c.take(0, with(hundred, backend.Refund, 1000))
	c.equal("after too large a refund", c.count(0, 200, hundred), 100)

	other := request("other", 10, time.Minute, 3)
	c.equal("beside a bucket that denies", c.count(0, 5, other, hundred), 0)
	c.equal("twice in one call", c.count(0, 5, other, other), 1)
	c.pass(time.Minute)
	buckets, _ := c.stores[0].Stats()
	c.equal("the buckets left", int(buckets), 0)
}

func TestAnOverdraftCountsAgainstTheRestOfItsCall(t *testing.T) {
	c, overdraft := newCluster(t, 1), always(with(hundred, backend.Take, 150))
	if results := c.take(0, overdraft, hundred); !results[1].Denied {
		t.Error("a charge passed behind one that overdrew its bucket")
	}
}

func TestAReplicaSpendsOnlyItsShareUntilItHears(t *testing.T) {
	c := newCluster(t, 4)
	c.equal("before", c.count(0, 200, hundred), 25)
	c.equal("after", c.drain(0, hundred), 75)
	c.count(1, 1, hundred)
	c.pass(time.Second)
	c.equal("on a peer that has heard", c.drain(1, hundred), 0)
}

func TestWhatASilentPeerAdmittedCountsUntilItLeaves(t *testing.T) {
	c := newCluster(t, 2)
	c.count(0, 40, hundred)
	c.pass(30 * time.Second)
	c.stores = c.stores[1:]
	c.equal("the usage", c.usage(0, hundred), 40)
	c.board.notes = nil
	c.equal("while it counts, though the board has lost it", c.drain(0, hundred), 60)
	c.pass(28 * time.Second)
	c.equal("once it has left", c.drain(0, hundred), 40)
}

func TestAnOutageSharesTheRoomWhoeverWasBusy(t *testing.T) {
	for idle := range 6 {
		c := newCluster(t, 3)
		for range 10 {
			c.count(0, 1, hundred)
			c.pass(100 * time.Millisecond)
		}
		c.count(1, 1, hundred)
		c.pass(time.Duration(idle) * 100 * time.Millisecond)
		c.board.down = true
		c.pass(time.Second)
		// The third has never heard of the bucket, so its share is of the whole limit.
		if total := 11 + c.drain(0, hundred) + c.drain(1, hundred) + c.drain(2, hundred); total < 70 || total > 110 {
			t.Errorf("%d passed when the outage came %d intervals after a call", total, idle)
		}
	}
}

func TestRefundsAndResetsReachPeers(t *testing.T) {
	c := newCluster(t, 2)
	c.drain(0, hundred)
	c.take(1, with(hundred, backend.Refund, 30))
	c.pass(time.Second)
	c.equal("the usage after a refund on the other replica", c.usage(0, hundred), 70)
	c.equal("the calls admitted", c.drain(0, hundred), 30)

	reset := with(hundred, backend.Reset, 0)
	reset.Fresh = true
	c.pass(time.Second)
	c.take(1, reset)
	c.pass(200 * time.Millisecond)
	c.equal("the first call after a reset on the other replica", c.count(0, 1, hundred), 1)
	c.take(1, with(hundred, backend.Refund, 90))
	c.pass(time.Second)
	c.equal("the calls admitted after too large a refund", c.drain(0, hundred), 100)
}

func TestSyncCostFollowsTheKeysTouched(t *testing.T) {
	c := newCluster(t, 2)
	for i := range 1000 {
		c.count(0, 5, request(strconv.Itoa(i), 100, time.Minute, 1))
	}
	c.pass(10 * time.Second)
	c.equal("the posts for 1,000 keys", c.board.posts, 1000)

	c.board.posts = 0
	for i := range 1000 {
		c.count(0, 1, request("quiet"+strconv.Itoa(i), 1e6, time.Minute, 1))
	}
	c.pass(100 * time.Millisecond)
	c.equal("the first posts for lightly used keys", c.board.posts, quietPerSync)
	c.pass(10 * time.Second)
	c.equal("all of them", c.board.posts, 1000)
}

func TestAccelerationGuard(t *testing.T) {
	c, random := newCluster(t, 2), rand.New(rand.NewPCG(3, 3))
	r := request("k", 1e9, time.Minute, 1)
	r.Shape.MaxAcceleration = 50
	offer := func(seconds int, rate func(t float64) float64) (denied int) {
		for tenth := range 10 * seconds {
			for t := random.ExpFloat64(); t < rate(float64(tenth)/10)/10; t += random.ExpFloat64() {
				denied += 1 - c.count(0, 1, r)
			}
			c.pass(100 * time.Millisecond)
		}
		return denied
	}
	c.equal("denials at a cold start and in noise", offer(120, func(float64) float64 { return 1000 }), 0)
	c.equal("denials in a gentle rise", offer(10, func(t float64) float64 { return 1000 + 20*t }), 0)
	offer(3, func(t float64) float64 { return 1200 + 1000*t })
	if result := c.take(1, r)[0]; !result.Denied || !result.Surging || c.surges != 1 {
		t.Errorf("after %d trips, a peer with no traffic answers %+v", c.surges, result)
	}
	offer(5, func(float64) float64 { return 4200 })
	c.equal("denials once it has levelled", offer(5, func(float64) float64 { return 4200 })+1-c.count(1, 1, r), 0)
}

func TestAFloodOfKeysIsBoundedAndFreesNoThrottledCaller(t *testing.T) {
	c := newCluster(t, 2)
	c.drain(0, hundred)
	c.board.down = true
	for i := range 100_000 {
		if c.count(0, 1, request(strconv.Itoa(i), 10, time.Minute, 1)); i%10_000 == 0 {
			c.pass(100 * time.Millisecond)
		}
	}
	s := c.stores[0]
	if s.counters.size > s.MaxBuckets || len(s.prompt) > 4*s.MaxBuckets {
		t.Errorf("%d buckets are held, and %d queued", s.counters.size, len(s.prompt))
	}
	c.equal("the throttled caller's calls", c.count(0, 1, hundred), 0)
}

func TestSnapshotsRestore(t *testing.T) {
	c := newCluster(t, 1)
	c.count(0, 30, hundred)
	var saved bytes.Buffer
	testenv.Must(t, c.stores[0].Save(&saved))
	for _, snapshot := range []string{saved.String(), testenv.ReadFile(t, "testdata", "estimates-v1")} {
		c := newCluster(t, 1)
		testenv.Must(t, c.stores[0].Restore(io.NewSectionReader(bytes.NewReader([]byte(snapshot)), 0, int64(len(snapshot)))))
		c.equal("the calls admitted", c.count(0, 200, hundred), 70)
		c.pass(time.Minute)
		c.equal("those a period later", c.count(0, 200, hundred), 100)
	}
}

func FuzzNotesFromTheBoard(f *testing.F) {
	f.Add(string(make([]byte, firstStep+stepSize)))
	f.Add("\xff\xff\xff\xff\xff\xff\xef\x43{\"surges\": {\"k\": 1}}")
	f.Add(joinNote(countReport(make([]byte, firstStep)), []countReport{countReport(make([]byte, firstStep+stepSize))}))
	f.Fuzz(func(t *testing.T, note string) {
		c := newCluster(t, 2)
		c.board.notes = map[string][]string{"k": {"", note}, broadcastKey: {"", note}}
		c.count(0, 1, hundred)
		c.settle(0, backend.Reading{}, -5)
		c.pass(time.Second)
		c.equal("another bucket's calls", c.count(0, 1, request("other", 100, time.Minute, 1)), 1)
		c.count(0, 1, hundred)
	})
}
