package redis

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

const (
	failuresToSuspect = 3
	probeInterval     = 100 * time.Millisecond
	// A probe writes this many keys, so that behind a proxy some reach a live server.
	probeKeys = 16
)

// A breaker answers a lane's calls at once while its server is failing. It is about
// the whole server: a bad key, a slot, or one of a proxy's backends does not open it.
type breaker struct {
	open      atomic.Bool
	failures  atomic.Int32 // round trips in a row
	suspicion chan sample
	clearedAt time.Time // when a probe last found no fault
}

// A sample is a key that the lane's server should hold, and why it failed.
type sample struct {
	key   string
	shape backend.Shape
	cause error
}

func sampleOf(j *job) sample { return sample{key: j.keys[0], shape: j.shapes[0]} }

func isNil(err error) bool { return errors.Is(err, goredis.Nil) }

// isAboutOneKey reports whether an error leaves the server's other keys working.
func isAboutOneKey(err error) bool {
	if _, isReply := errors.AsType[goredis.Error](err); !isReply {
		return false
	}
	text := strings.TrimPrefix(err.Error(), "ERR ")
	return isNil(err) || slices.ContainsFunc([]string{
		"MOVED ", "ASK ", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN Hash slot", "WRONGTYPE", "value is not an integer", "increment or decrement",
	}, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
}

// watch counts a round trip, and reports whether the server did any of its work.
func (l *lane) watch(ctx context.Context, commands []*command, s sample) (working bool) {
	var failed *command
	for _, c := range commands {
		err := c.Err()
		if working = working || err == nil || isAboutOneKey(err); err != nil && !isNil(err) && !isRedirect(err) && !isOverflow(err) &&
			!goredis.HasErrorPrefix(err, "CROSSSLOT") {
			failed = c
		}
	}
	if failed != nil {
		l.store.conn.Load().rediscover(ctx)
	}
	if working {
		if l.breaker.failures.Store(0); failed != nil {
			l.store.reportBadKey(failed.key, failed.Err())
		}
		return true
	}
	if s.cause = failed.Err(); l.breaker.failures.Add(1) >= failuresToSuspect {
		select {
		case l.breaker.suspicion <- s:
		default:
		}
	} else if _, isReply := errors.AsType[goredis.Error](s.cause); isReply {
		l.store.reportBadKey(failed.key, s.cause)
	}
	return false
}

// investigate opens the breaker, unless the server takes other keys, and returns once it does.
func (l *lane) investigate(ctx context.Context, s sample) {
	b := &l.breaker
	if b.failures.Swap(0) < failuresToSuspect {
		return
	}
	if _, isReply := errors.AsType[goredis.Error](s.cause); isReply {
		if time.Since(b.clearedAt) < time.Second {
			return
		}
		if l.probe(ctx, s) {
			b.clearedAt = time.Now()
			return
		}
	}
	b.open.Store(true)
	defer b.open.Store(false)
	log := l.store.log.With("server", l.server)
	log.Error("Redis is failing; answering by on_store_error", "error", s.cause)

	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case j := <-l.queue:
			l.queued.Add(-int64(len(j.requests)))
			j.finish(errBreakerOpen)
		case <-ticker.C:
			if l.probe(ctx, s) {
				b.failures.Store(0)
				log.Info("Redis has recovered")
				return
			}
		}
	}
}

var probeScript = loadScript("probe")

// probe reports whether the server takes a write. A read would not do: a replica, or
// a server out of memory, still answers those. It uses only the lane's own kind of command.
func (l *lane) probe(ctx context.Context, s sample) bool {
	conn := l.store.conn.Load()
	var commands []*command
	add := func(args ...any) { commands = append(commands, &command{Cmd: goredis.NewCmd(ctx, args...)}) }
	switch {
	case l.counters && conn.cluster != nil:
		add("incrby", s.key, 0)
		add("expire", s.key, lifetimeOf(&s.shape))
	case conn.cluster != nil:
		add("eval", probeScript.source, 1, storage.KeyPrefix+"{"+hashTag(s.key)+"}probe")
	default:
		for range probeKeys {
			if name := "probe" + scatteredName(); l.counters {
				// It starts as the counter does, so that an ACL's pattern allows it.
				key := strings.ReplaceAll(s.key, "{", "") + name
				add("incrby", key, 0)
				add("expire", key, 1)
			} else {
				add("eval", probeScript.source, 1, storage.KeyPrefix+"{"+name+"}")
			}
		}
	}
	pipeline(ctx, conn.clientFor(ctx, s.key), commands)
	if slices.ContainsFunc(commands, func(c *command) bool { return c.Name() != "expire" && (c.Err() == nil || isAboutOneKey(c.Err())) }) {
		return true
	}
	conn.rediscover(ctx)
	return false
}
