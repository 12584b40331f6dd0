package redis

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
)

// A step is what one round trip does to a counter. Its result's Used is the count afterwards.
type step struct {
	add   int64
	write bool // even if it adds nothing; otherwise the counter is only read

	tally  int   // the place of its key in the cargo
	before int64 // what earlier steps of the round trip add to that key, with its own
}

// A counterCargo carries the steps of jobs as plain commands, one INCRBY and EXPIRE
// for each key. It needs no script, so any proxy can route it.
type counterCargo struct {
	unexpired *expiries
	jobs      []*job
	tallies   []tally
	byKey     map[string]int
}

// A tally is all that one round trip does to a key.
type tally struct {
	key            string
	add, lifetime  int64
	write, counted bool
	count, expire  command
}

// lifetimeOf is in seconds. A key lives for a period after its last write.
func lifetimeOf(s *backend.Shape) int64 {
	if s.Calendar.Zone != nil {
		return (s.Period + s.Period/4) / 1e6 // calendar windows vary in length
	}
	return max(s.Period/1e6, 1)
}

func (c *counterCargo) pack(ctx context.Context, jobs []*job, _ spread, into []*command) []*command {
	clear(c.byKey)
	clear(c.tallies)
	c.jobs, c.tallies = append(c.jobs[:0], jobs...), c.tallies[:0]
	for _, j := range jobs {
		for i := range j.steps {
			s := &j.steps[i]
			s.tally = c.place(j.keys[i])
			t := &c.tallies[s.tally]
			t.add = min(t.add+s.add, 1<<62)
			t.write, t.counted, t.lifetime, s.before = t.write || s.write, true, max(t.lifetime, lifetimeOf(&j.shapes[i])), t.add
		}
	}
	for key, lifetime := range c.unexpired.drain() {
		t := &c.tallies[c.place(key)]
		t.lifetime = max(t.lifetime, lifetime)
	}

	for i := range c.tallies {
		t := &c.tallies[i]
		if t.write {
			t.count = command{Cmd: goredis.NewCmd(ctx, "incrby", &t.key, &t.add), key: t.key}
		} else if t.counted {
			t.count = command{Cmd: goredis.NewCmd(ctx, "get", &t.key), key: t.key}
		}
		if t.counted {
			into = append(into, &t.count)
		}
		if t.write || !t.counted {
			t.expire = command{Cmd: goredis.NewCmd(ctx, "expire", &t.key, &t.lifetime), key: t.key}
			into = append(into, &t.expire)
		}
	}
	return into
}

func (c *counterCargo) place(key string) int {
	i, ok := c.byKey[key]
	if !ok {
		i, c.tallies = len(c.tallies), append(c.tallies, tally{key: key})
		c.byKey[key] = i
	}
	return i
}

func (c *counterCargo) deliver(l *lane) {
	for i := range c.tallies {
		// The count may have landed without it, and would then never lapse.
		if t := &c.tallies[i]; t.expire.Cmd != nil && !t.expire.redirected && t.expire.Err() != nil && !wasRefused(t.count) {
			c.unexpired.add(t.key, t.lifetime)
		}
	}
	waiting := c.jobs[:0]
	for _, j := range c.jobs {
		if slices.ContainsFunc(j.steps, func(s step) bool { return c.tallies[s.tally].count.redirected }) {
			waiting = append(waiting, j)
		} else {
			c.finish(j, l.store)
		}
	}
	c.jobs = waiting
}

// wasRefused reports whether Redis refused a count, so that it made no key.
func wasRefused(count command) bool {
	if count.Cmd == nil {
		return false
	}
	_, refused := errors.AsType[goredis.Error](count.Err())
	return refused
}

func (c *counterCargo) finish(j *job, s *Store) {
	var failure error
	for i, step := range j.steps {
		t := &c.tallies[step.tally]
		count, err := numberOf(t.count.Cmd)
		switch {
		case isNil(err):
			count, err = 0, nil
		case isOverflow(err):
			count, err = math.MaxInt64, nil
		case err != nil && t.count.Err() == nil:
			s.reportBadKey(t.key, err)
		}
		j.results[i] = backend.Result{Reading: backend.Reading{Used: count - (t.add - step.before)}, Failed: err != nil}
		failure = cmp.Or(failure, err)
	}
	j.finishPartly(failure)
}

// isOverflow reports whether a counter is too high to add to, and so over any limit.
func isOverflow(err error) bool {
	return err != nil && goredis.HasErrorPrefix(err, "increment or decrement would overflow")
}

// expiries are keys to be given their lifetimes in the next round trip.
type expiries struct {
	mu   sync.Mutex
	keys map[string]int64
}

func (e *expiries) add(key string, lifetime int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.keys == nil {
		e.keys = map[string]int64{}
	}
	if len(e.keys) < maxWork {
		e.keys[key] = lifetime
	}
}

func (e *expiries) drain() (keys map[string]int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	keys, e.keys = e.keys, nil
	return keys
}
