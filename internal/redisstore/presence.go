package redisstore

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	replicasKey     = keyPrefix + "replicas"
	checkInInterval = time.Second
	retryInterval   = 200 * time.Millisecond
)

var checkInScript = loadScript("clock", "check_in")

// presence is this replica's standing among those that share the Redis.
type presence struct {
	id        string
	reachable atomic.Bool
	replicas  atomic.Int64
	// After an outage the replicas check in one by one, so the count is the
	// highest of the last few.
	recent [3]int64
	// warning is what was last logged, so that an outage is not logged each try.
	warning string
}

// Replicas returns how many replicas were last seen, this one included.
func (s *Store) Replicas() int { return int(max(s.presence.replicas.Load(), 1)) }

// member is this replica's name in the list of them.
func (s *Store) member() string { return s.presence.id + "@" + s.scope }

func (s *Store) keepCheckingIn() {
	for {
		pause := checkInInterval
		if !s.presence.reachable.Load() {
			pause = retryInterval
		}
		select {
		case <-s.lifetime.Done():
			return
		case <-time.After(pause):
			s.checkIn()
		}
	}
}

func (s *Store) checkIn() {
	p := &s.presence
	var count int64
	err := s.survey(s.lifetime)
	conn := s.conn.Load()
	if err == nil {
		now, _ := s.scriptClock()
		count, err = checkInScript.Run(s.lifetime, conn, []string{replicasKey}, s.member(), now).Int64()
	}
	p.reachable.Store(err == nil)
	if err != nil {
		if isClusterError(err) && conn.cluster == nil {
			conn.surveyed.Store(false)
		}
		warning := "unreachable"
		if refusal, ok := errors.AsType[goredis.Error](err); ok {
			warning = refusal.Error()
		}
		if warning != p.warning && s.lifetime.Err() == nil {
			s.log.Warn("cannot use Redis; will keep trying", "server", conn.name, "error", err)
		}
		p.warning = warning
		return
	}
	p.warning, p.recent = "", [3]int64{count, p.recent[0], p.recent[1]}
	p.replicas.Store(slices.Max(p.recent[:]))
}

func (s *Store) checkOut() {
	if s.presence.reachable.Load() {
		// If this fails, the entry lapses in a few seconds.
		s.conn.Load().ZRem(context.Background(), replicasKey, s.member())
	}
}
