package redis

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// clockKey is what lua/borrowed_time.lua tells the time by.
const clockKey = storage.KeyPrefix + "clock"

var (
	canTellTimeScript  = loadScript("can_tell_time")
	borrowedTimeScript = loadScript("borrowed_time")
)

// A borrowedClock tells scripts the time where they may not ask Redis for it.
//
// Each replica's own clock would not do. A bucket that two replicas charged in turn would
// regain the difference between their clocks each time. So all follow one clock in Redis, which
// they read at each check, and only the time since then is their own.
type borrowedClock struct {
	inUse atomic.Bool
	// The time is start, which is in Unix microseconds, plus what has passed since origin.
	start  atomic.Int64
	origin time.Time
	// askedAt is when Redis last said whether scripts may run TIME. Only checks use it.
	askedAt time.Time
}

func newBorrowedClock() *borrowedClock {
	c := &borrowedClock{origin: time.Now()}
	c.start.Store(c.origin.UnixMicro())
	return c
}

func (c *borrowedClock) elapsed() int64 {
	return time.Since(c.origin).Microseconds()
}

// forScript returns the time to tell a script, which is 0 if it can ask Redis.
func (c *borrowedClock) forScript() int64 {
	if !c.inUse.Load() {
		return 0
	}
	return c.start.Load() + c.elapsed()
}

// follow reads the shared clock, and moves this one no further than the reading proves that it
// is off. So a slow round trip does not make it jump.
func (c *borrowedClock) follow(ctx context.Context, conn *connection) error {
	const microsPerMilli = 1000
	start := c.start.Load()
	sentAfter := c.elapsed()
	ownMillis := (start + sentAfter) / microsPerMilli
	millis, err := numberOf(borrowedTimeScript.Run(ctx, conn, []string{clockKey}, ownMillis))
	if err != nil {
		return err
	}
	earliest := millis*microsPerMilli - c.elapsed()
	latest := (millis+1)*microsPerMilli - sentAfter
	c.start.Store(min(max(start, earliest), latest))
	return nil
}

// learnTime finds out whether scripts may run TIME, and keeps the borrowed clock right if not.
func (s *Store) learnTime() error {
	ctx := s.workers.lifetime
	conn := s.connector.current()
	clock := s.settings.borrowed

	mustBorrow := clock.inUse.Load()
	mayHaveChanged := s.refusals.isTimeInDoubt() || (mustBorrow && time.Since(clock.askedAt) >= surveyInterval)
	if clock.askedAt.IsZero() || mayHaveChanged {
		// A new key each time keeps one shard that is down from holding up the answer.
		answer, err := numberOf(canTellTimeScript.Run(ctx, conn, []string{newProbeKey()}))
		if err != nil {
			return err
		}
		clock.askedAt = time.Now()
		mustBorrow = answer == 0
	}

	if mustBorrow {
		s.refusals.note("time")
		// If this fails, the clock runs on from its last reading, or from the replica's own.
		_ = clock.follow(ctx, conn)
	}
	clock.inUse.Store(mustBorrow)
	return nil
}

// ScriptTime returns the time to tell a script that is run through [Store.Client], in Unix
// microseconds. It is 0 if the script can ask Redis with TIME, which some servers refuse.
func (s *Store) ScriptTime() int64 {
	now, _ := s.settings.scriptClock()
	return now
}
