package redis

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

// maxIncrement caps what one round trip adds to a key, so that the sum cannot overflow.
const maxIncrement = 1 << 62

// A step is what one job does to a counter. Its result's Used is the count afterwards.
type step struct {
	add   int64
	write bool // even if it adds nothing; otherwise the counter is only read

	// The codec fills in these two.
	total      int   // the index of its key in the codec's totals
	addedSoFar int64 // what it and the earlier steps of the round trip add to that key
}

func (s step) subtracts() bool {
	return s.add < 0
}

// A counterCodec sends the steps of jobs as plain commands, one INCRBY and EXPIRE for each
// key however many jobs name it. It needs no script, so any proxy can route it. Each step
// still gets the count that it would have got had the steps gone one by one.
type counterCodec struct {
	owedExpiries *expiries
	jobs         []*job // those not yet finished
	totals       []keyTotal
	totalByKey   map[string]int
}

// A keyTotal is all that one round trip does to a key.
type keyTotal struct {
	key      string
	add      int64
	lifetime int64 // in seconds
	write    bool  // some step writes
	hasSteps bool  // otherwise the key is only owed an EXPIRE

	// Each of these has a nil Cmd if it is not sent.
	count  command // an INCRBY or a GET
	expire command
}

func newCounterCodec(owedExpiries *expiries) *counterCodec {
	return &counterCodec{owedExpiries: owedExpiries, totalByKey: map[string]int{}}
}

// lifetimeOf is in seconds. A key lives for a period after its last write, and so to the
// end of its window.
func lifetimeOf(s *backend.Shape) int64 {
	if s.Calendar.Zone != nil {
		return longestCalendarWindow(s) / microsPerSecond
	}
	return max(s.Period/microsPerSecond, 1)
}

func (c *counterCodec) pack(ctx context.Context, jobs []*job, _ spread, commands []*command) []*command {
	clear(c.totalByKey)
	clear(c.totals)
	c.totals = c.totals[:0]
	c.jobs = append(c.jobs[:0], jobs...)

	for _, j := range jobs {
		c.addSteps(j)
	}
	for key, lifetime := range c.owedExpiries.drain() {
		index := c.addKey(key)
		total := &c.totals[index]
		total.lifetime = max(total.lifetime, lifetime)
	}
	// The commands point into totals, so they are made only once it has stopped growing.
	for i := range c.totals {
		commands = c.totals[i].appendCommands(ctx, commands)
	}
	return commands
}

func (c *counterCodec) addSteps(j *job) {
	for i := range j.steps {
		s := &j.steps[i]
		s.total = c.addKey(j.keys[i])
		total := &c.totals[s.total]
		total.add = min(total.add+s.add, maxIncrement)
		total.lifetime = max(total.lifetime, lifetimeOf(&j.shapes[i]))
		total.write = total.write || s.write
		total.hasSteps = true
		s.addedSoFar = total.add
	}
}

// addKey returns the index of a key's total, which it adds if there is none.
func (c *counterCodec) addKey(key string) int {
	index, ok := c.totalByKey[key]
	if !ok {
		index = len(c.totals)
		c.totals = append(c.totals, keyTotal{key: key})
		c.totalByKey[key] = index
	}
	return index
}

// appendCommands gives arguments by pointer, which go into an interface with no allocation.
func (t *keyTotal) appendCommands(ctx context.Context, commands []*command) []*command {
	if t.hasSteps {
		if t.write {
			t.count = command{Cmd: goredis.NewCmd(ctx, "incrby", &t.key, &t.add), key: t.key}
		} else {
			t.count = command{Cmd: goredis.NewCmd(ctx, "get", &t.key), key: t.key}
		}
		commands = append(commands, &t.count)
	}
	if t.write || !t.hasSteps {
		t.expire = command{Cmd: goredis.NewCmd(ctx, "expire", &t.key, &t.lifetime), key: t.key}
		commands = append(commands, &t.expire)
	}
	return commands
}

// mayLackExpiry reports whether the count may have landed without its EXPIRE, so that the
// key would never lapse.
func (t *keyTotal) mayLackExpiry() bool {
	expireFailed := t.expire.Cmd != nil && !t.expire.redirected && t.expire.Err() != nil
	if !expireFailed {
		return false
	}
	// A count that Redis refused has made no key.
	countRefused := t.count.Cmd != nil && isReply(t.count.Err())
	return !countRefused
}

func (c *counterCodec) deliver(l *lane) {
	for i := range c.totals {
		if total := &c.totals[i]; total.mayLackExpiry() {
			c.owedExpiries.add(total.key, total.lifetime)
		}
	}
	isRedirected := func(s step) bool { return c.totals[s.total].count.redirected }
	waiting := c.jobs[:0]
	for _, j := range c.jobs {
		if slices.ContainsFunc(j.steps, isRedirected) {
			waiting = append(waiting, j)
		} else {
			c.finish(j, l.store)
		}
	}
	c.jobs = waiting
}

func (c *counterCodec) finish(j *job, s *Store) {
	var failure error
	for i, step := range j.steps {
		total := &c.totals[step.total]
		count, err := total.countAfterwards()
		if err != nil && total.count.Err() == nil {
			// The command worked, but the value is not a number. Commands that fail are
			// left to judgeTrip and finishRedirected.
			s.reportBadKey(total.key, err)
		}
		addedLater := total.add - step.addedSoFar
		j.results[i] = backend.Result{
			Reading: backend.Reading{Used: count - addedLater},
			Failed:  err != nil,
		}
		failure = cmp.Or(failure, err)
	}
	j.finishPartly(failure)
}

// countAfterwards returns the key's count after all of the round trip's steps.
func (t *keyTotal) countAfterwards() (int64, error) {
	count, err := numberOf(t.count.Cmd)
	switch {
	case isNil(err):
		return 0, nil
	case isOverflow(err):
		return math.MaxInt64, nil
	}
	return count, err
}

// expiries are keys to be given their lifetimes in the lane's next round trip. It holds no
// more than one round trip's work, and a key that finds it full may be left with no TTL.
type expiries struct {
	mu        sync.Mutex
	lifetimes map[string]int64 // by key, in seconds
}

func (e *expiries) add(key string, lifetime int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.lifetimes == nil {
		e.lifetimes = map[string]int64{}
	}
	if len(e.lifetimes) < maxWork {
		e.lifetimes[key] = lifetime
	}
}

func (e *expiries) drain() map[string]int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	lifetimes := e.lifetimes
	e.lifetimes = nil
	return lifetimes
}
