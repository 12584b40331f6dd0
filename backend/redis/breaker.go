package redis

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

const (
	// failuresToSuspect is how many round trips in a row must fail before the breaker may open.
	failuresToSuspect = 3
	// probeInterval is how often an open breaker tries its server.
	probeInterval = 100 * time.Millisecond
	// trustAfterProbe is how long a server that has passed a probe is spared another.
	trustAfterProbe = time.Second
	// A probe writes this many keys, so that behind a proxy some reach a live server.
	probeKeys = 16
)

var probeScript = loadScript("probe")

// A breaker fails a lane's calls at once while its server is failing, so that they do not
// each wait for a timeout.
//
// It is about the whole server: a bad key, a slot, or one of a proxy's backends does not
// open it. Nor do callers who give up early, since it counts round trips and not calls. No
// call is risked to find out whether the server is back. The lane probes with writes of its
// own, and closes the breaker at the first that succeeds.
type breaker struct {
	open     atomic.Bool
	failures atomic.Int32 // round trips in a row
	// suspected tells the lane's goroutine that enough have failed. It has room for one.
	suspected chan sample
	// passedAt is when a probe last kept the breaker from opening. Only that goroutine uses it.
	passedAt time.Time
}

// A sample is a key that the lane's server should hold, for a probe to go by.
type sample struct {
	key   string
	shape backend.Shape
	cause error // why its round trip failed
}

func sampleOf(j *job) sample {
	return sample{key: j.keys[0], shape: j.shapes[0]}
}

// judgeTrip counts a round trip for the breaker, and reports whether the server did any of its work.
func (l *lane) judgeTrip(ctx context.Context, commands []*command, s sample) (working bool) {
	var failed *command
	for _, c := range commands {
		err := c.Err()
		working = working || showsServerWorks(err)
		if isFault(err) {
			failed = c
		}
	}
	if failed != nil {
		// In a cluster, the key's slot may have passed to another master.
		l.store.connector.current().rediscover(ctx)
	}
	if working {
		l.breaker.failures.Store(0)
		if failed != nil {
			l.store.reportBadKey(failed.key, failed.Err())
		}
		return true
	}

	// Any outcome that does not show a working server is a fault, so failed is set.
	s.cause = failed.Err()
	failures := l.breaker.failures.Add(1)
	if failures >= failuresToSuspect {
		select {
		case l.breaker.suspected <- s:
		default: // The lane has been told already.
		}
	} else if isReply(s.cause) {
		l.store.reportBadKey(failed.key, s.cause)
	}
	return false
}

// investigate opens the breaker if the whole server is failing, and then returns only when
// the server has recovered or the lane is stopped.
func (l *lane) investigate(ctx context.Context, s sample) {
	failures := l.breaker.failures.Swap(0)
	if failures < failuresToSuspect {
		return // A round trip has succeeded since.
	}
	// Silence is reason enough. But a server that answers with errors may be a proxy that
	// has lost one backend, so it is first tried with other keys.
	if isReply(s.cause) {
		if time.Since(l.breaker.passedAt) < trustAfterProbe {
			return
		}
		if l.probe(ctx, s) {
			l.breaker.passedAt = time.Now()
			return
		}
	}
	l.refuseUntilRecovered(ctx, s)
}

func (l *lane) refuseUntilRecovered(ctx context.Context, s sample) {
	l.breaker.open.Store(true)
	defer l.breaker.open.Store(false)
	log := l.store.settings.log.With("server", l.server)
	log.Error("Redis is failing; answering by on_store_error", "error", s.cause)

	ticker := time.NewTicker(probeInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case j := <-l.queue:
			// This one was let in before the breaker opened.
			l.noteDequeued(j)
			j.finish(errBreakerOpen)
		case <-ticker.C:
			if l.probe(ctx, s) {
				l.breaker.failures.Store(0)
				log.Info("Redis has recovered")
				return
			}
		}
	}
}

// probe reports whether the server takes a write. A read would not do: a replica, or
// a server out of memory, still answers those.
func (l *lane) probe(ctx context.Context, s sample) bool {
	conn := l.store.connector.current()
	// It uses only the lane's own kind of command, since Redis may allow one and not the other.
	var commands []*command
	if l.counters {
		commands = counterProbe(ctx, conn, s)
	} else {
		commands = scriptProbe(ctx, conn, s)
	}
	pipeline(ctx, conn.clientFor(ctx, s.key), commands)

	// An EXPIRE proves nothing, since it can succeed without writing.
	passed := slices.ContainsFunc(commands, func(c *command) bool {
		return c.Name() != "expire" && showsServerWorks(c.Err())
	})
	if !passed {
		conn.rediscover(ctx)
	}
	return passed
}

func counterProbe(ctx context.Context, conn *connection, s sample) []*command {
	if conn.cluster != nil {
		// The sample's own key is known to be this node's, and adding nothing leaves its count alone.
		return []*command{
			newCommand(ctx, "incrby", s.key, 0),
			newCommand(ctx, "expire", s.key, lifetimeOf(&s.shape)),
		}
	}
	// Each key starts as the counter does, so that an ACL's pattern allows it. It must have
	// no hash tag, by which a proxy would send them all to one server.
	start := strings.ReplaceAll(s.key, "{", "") + "probe"
	var commands []*command
	for range probeKeys {
		key := start + randomName()
		commands = append(commands, newCommand(ctx, "incrby", key, 0), newCommand(ctx, "expire", key, 1))
	}
	return commands
}

func scriptProbe(ctx context.Context, conn *connection, s sample) []*command {
	if conn.cluster != nil {
		// The sample's tag puts the key in a slot of this node.
		return []*command{writeBriefly(ctx, storage.KeyPrefix+"{"+hashTag(s.key)+"}probe")}
	}
	var commands []*command
	for range probeKeys {
		commands = append(commands, writeBriefly(ctx, newProbeKey()))
	}
	return commands
}

// writeBriefly returns a command that has a script write a key, which lapses by itself.
func writeBriefly(ctx context.Context, key string) *command {
	return newCommand(ctx, "eval", probeScript.source, 1, key)
}
