package redis

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	checkInterval = time.Second
	retryInterval = 200 * time.Millisecond
	// What is behind an address can change, so it is surveyed again after this long.
	surveyInterval = time.Minute
	// badKeyInterval spaces out the log lines about single keys.
	badKeyInterval = 10 * time.Second
)

// health is how Redis has been answering.
type health struct {
	reachable, slow    atomic.Bool
	answered, timedOut atomic.Int64 // calls, since they were last judged
	badKeyLoggedAt     atomic.Int64

	// These belong to keepChecking.
	judgedAt, surveyedAt time.Time
	warning              string // what was last logged, so that an outage is not logged each try
}

// Healthy reports whether Redis answered the last check and no breaker is open.
func (s *Store) Healthy() bool {
	s.lanesMu.RLock()
	defer s.lanesMu.RUnlock()
	for _, l := range s.lanes {
		if l.breaker.open.Load() {
			return false
		}
	}
	return s.health.reachable.Load()
}

// Reachable reports whether Redis answered the last check, even if a breaker is open.
func (s *Store) Reachable() bool { return s.health.reachable.Load() }

// CountersOnly reports whether the store was opened with that option, and has needed
// nothing more since.
func (s *Store) CountersOnly() bool {
	return !s.needsScripts.Load() && !s.needsReplicas.Load()
}

// Slow reports whether Redis answers too late for most calls.
func (s *Store) Slow() bool { return s.health.slow.Load() }

// Need says what the rules ask of Redis beyond counters, for a store that was opened
// with CountersOnly. Each need costs Redis scripts, and stays once it has come up.
func (s *Store) Need(scripts, replicas bool) {
	added := scripts && !s.needsScripts.Swap(true)
	if added = replicas && !s.needsReplicas.Swap(true) || added; added {
		select {
		case s.checkNow <- struct{}{}:
		default:
		}
	}
}

func (s *Store) keepChecking() {
	for {
		pause := checkInterval
		if !s.health.reachable.Load() {
			pause = retryInterval
		}
		select {
		case <-s.lifetime.Done():
			return
		case <-time.After(pause):
		case <-s.checkNow:
		}
		s.check()
		s.judgeDelays()
	}
}

func (s *Store) check() {
	h := &s.health
	err := s.learnLayout()
	if err == nil && s.needsReplicas.Load() {
		err = s.checkIn()
	} else if conn := s.conn.Load(); err == nil && conn.cluster == nil {
		err = conn.Ping(s.lifetime).Err()
	}
	if h.reachable.Store(err == nil); err == nil {
		h.warning = ""
		return
	}
	if isRedirect(err) {
		s.joinCluster(s.lifetime)
	}
	warning := "unreachable"
	if refusal, ok := errors.AsType[goredis.Error](err); ok {
		warning = refusal.Error()
	}
	if warning != h.warning && s.lifetime.Err() == nil {
		s.log.Warn("cannot use Redis; will keep trying", "server", s.conn.Load().name, "error", err)
	}
	h.warning = warning
}

func (s *Store) learnLayout() error {
	conn, h := s.conn.Load(), &s.health
	if s.endpoint.maybeCluster && !h.reachable.Load() {
		conn = s.joinCluster(s.lifetime)
	}
	if conn.cluster != nil {
		masters, err := mastersOf(s.lifetime, conn)
		if err == nil {
			s.closeLanesExcept(masters)
		}
		return err
	}
	if s.endpoint.MasterName != "" || !s.needsScripts.Load() || conn.surveyed.Load() && time.Since(h.surveyedAt) < surveyInterval {
		return nil
	}
	err := s.survey(s.lifetime, conn)
	if err == nil {
		h.surveyedAt = time.Now()
	}
	return err
}

func (h *health) count(err error) {
	if err == nil {
		h.answered.Add(1)
	} else if errors.Is(err, errTimeout) {
		h.timedOut.Add(1)
	}
}

// judgeDelays waits for enough calls to go by, or for long enough.
func (s *Store) judgeDelays() {
	const enough, least, longEnough = 10, 3, 10 * time.Second
	h := &s.health
	if h.answered.Load()+h.timedOut.Load() < enough && time.Since(h.judgedAt) < longEnough {
		return
	}
	answered, timedOut := h.answered.Swap(0), h.timedOut.Swap(0)
	h.judgedAt = time.Now()
	switch slow := timedOut >= least && timedOut > answered; {
	case h.slow.Swap(slow) == slow:
	case slow:
		s.log.Error("most calls time out before Redis answers, so on_store_error decides them; raise Envoy's timeout or --store-timeout, or move Redis closer",
			"server", s.conn.Load().name, "timed_out", timedOut, "answered", answered)
	default:
		s.log.Info("Redis is answering in time again")
	}
}

// reportBadKey logs a failure that leaves the rest of Redis working. A key holds callers'
// values, so only its SHA-1 is given, which redis.sha1hex can match.
func (s *Store) reportBadKey(key string, cause error) {
	last, now := s.health.badKeyLoggedAt.Load(), time.Now().UnixNano()
	if now-last >= int64(badKeyInterval) && s.health.badKeyLoggedAt.CompareAndSwap(last, now) {
		s.log.Warn("Redis cannot count some keys; their limits answer by on_store_error",
			"server", s.conn.Load().name, "key_sha1", fmt.Sprintf("%x", sha1.Sum([]byte(key))), "error", cause)
	}
}
