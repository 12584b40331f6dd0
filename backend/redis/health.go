package redis

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	// checkInterval is the pause after a check that Redis answered, and retryInterval after one
	// that it did not.
	checkInterval = time.Second
	retryInterval = 200 * time.Millisecond
	// What is behind an address can change, so it is surveyed again after this long.
	surveyInterval = time.Minute
	// badKeyInterval spaces out the log lines about single keys.
	badKeyInterval = 10 * time.Second

	// Delays are judged once there have been this many calls, or after this long.
	callsToJudge = 10
	timeToJudge  = 10 * time.Second
	// Fewer timeouts than this never count as slowness, however few the calls were.
	leastTimeoutsIfSlow = 3
)

// health is how Redis has been answering the store's own checks, and its calls. It only
// informs: calls are turned away by the lanes' breakers, and never by this.
type health struct {
	reachable atomic.Bool // Redis answered the last check
	slow      atomic.Bool // most calls timed out, when they were last judged

	// These count the calls since then.
	answered atomic.Int64
	timedOut atomic.Int64

	badKeyLog bounded.Sometimes

	// Only one check runs at a time, so these need no lock.
	judgedAt          time.Time
	surveyedAt        time.Time
	clusterSurveyedAt time.Time
	problem           string // why the last check failed, so that an outage is not logged at each try
}

// Healthy reports whether Redis answered the last check and no circuit breaker is open. The
// store checks about once a second, so this does not wait for Redis.
func (s *Store) Healthy() bool {
	return !s.lanes.anyBreakerOpen() && s.health.reachable.Load()
}

// Reachable reports whether Redis answered the last check. Unlike [Store.Healthy], it stays
// true while a circuit breaker is open, as when one shard of a cluster is down.
func (s *Store) Reachable() bool {
	return s.health.reachable.Load()
}

// Slow reports whether more of the recent calls have timed out than have been answered. A
// store can be both slow and healthy, if its callers give up sooner than Redis can answer.
func (s *Store) Slow() bool {
	return s.health.slow.Load()
}

// keepChecking is not a background.Loop, whose period is fixed. Here the pause depends on
// how the last check went, and starts when that check is over.
func (s *Store) keepChecking() {
	for {
		pause := checkInterval
		if !s.health.reachable.Load() {
			pause = retryInterval
		}
		select {
		case <-s.workers.lifetime.Done():
			return
		case <-time.After(pause):
		case <-s.needs.added:
		}
		s.check()
		s.judgeDelays()
	}
}

// check finds out whether Redis can be used, and logs each new reason why not.
func (s *Store) check() {
	ctx := s.workers.lifetime
	err := s.tryRedis()
	s.refusals.nameTheUnnamed(ctx, s.connector.current())
	s.health.reachable.Store(err == nil)
	if err == nil {
		s.health.problem = ""
		return
	}
	if isRedirect(err) {
		s.connector.joinCluster(ctx, err)
	}
	if isDatabaseRefused(err) {
		s.connector.warnOfDatabase(refusesDatabase)
	}

	// The text of a network error can differ at each try, so all count as one problem.
	problem := "unreachable"
	if refusal, ok := errors.AsType[goredis.Error](err); ok {
		problem = refusal.Error()
	}
	isClosing := ctx.Err() != nil
	if problem != s.health.problem && !isClosing {
		s.settings.log.Warn("cannot use Redis; will keep trying", "server", s.connector.current().name, "error", err)
	}
	s.health.problem = problem
}

func (s *Store) tryRedis() error {
	if err := s.learnLayout(); err != nil {
		return err
	}
	if !s.CountersOnly() {
		if err := s.learnTime(); err != nil {
			return err
		}
	}
	if s.needs.replicas.Load() {
		return s.checkIn()
	}
	conn := s.connector.current()
	if conn.cluster != nil {
		return nil // Having its layout will do.
	}
	return conn.Ping(s.workers.lifetime).Err()
}

// learnLayout brings up to date what is known of the servers, and of which keys each holds.
func (s *Store) learnLayout() error {
	ctx := s.workers.lifetime
	conn := s.connector.current()
	if s.connector.endpoint.maybeCluster && !s.health.reachable.Load() {
		conn = s.connector.joinCluster(ctx, nil)
	}
	if conn.cluster != nil {
		masters, err := conn.loadMasters(ctx)
		if err != nil {
			return err
		}
		s.connector.warnOfDatabase(sharesDatabase)
		s.lanes.stopAllBut(masters)
		s.learnWhetherScriptsCrossSlots(conn)
		return nil
	}

	if !s.isSurveyDue(conn) {
		return nil
	}
	if err := s.connector.survey(ctx, conn); err != nil {
		return err
	}
	if joined := s.connector.current(); joined != conn {
		s.learnWhetherScriptsCrossSlots(joined)
	}
	s.health.surveyedAt = time.Now()
	return nil
}

// learnWhetherScriptsCrossSlots has no error to give, since calls work either way.
func (s *Store) learnWhetherScriptsCrossSlots(conn *connection) {
	if !s.needs.scripts.Load() || time.Since(s.health.clusterSurveyedAt) < surveyInterval {
		return
	}
	if err := s.connector.surveyCluster(s.workers.lifetime, conn); err == nil {
		s.health.clusterSurveyedAt = time.Now()
	}
}

func (s *Store) isSurveyDue(conn *connection) bool {
	// Sentinel leads to one server, and without scripts it does not matter where keys are.
	if s.connector.endpoint.usesSentinel() || !s.needs.scripts.Load() {
		return false
	}
	return !conn.surveyed.Load() || time.Since(s.health.surveyedAt) >= surveyInterval
}

// count takes in the outcome of a call. Errors other than timeouts say nothing of delays.
func (h *health) count(err error) {
	if err == nil {
		h.answered.Add(1)
	} else if errors.Is(err, errTimeout) {
		h.timedOut.Add(1)
	}
}

// judgeDelays decides whether Redis is slow, and logs a change. No breaker opens on a Redis
// that answers every round trip just too late, so nothing else would tell the operator.
func (s *Store) judgeDelays() {
	h := s.health
	calls := h.answered.Load() + h.timedOut.Load()
	if calls < callsToJudge && time.Since(h.judgedAt) < timeToJudge {
		return
	}
	answered := h.answered.Swap(0)
	timedOut := h.timedOut.Swap(0)
	h.judgedAt = time.Now()

	slow := timedOut >= leastTimeoutsIfSlow && timedOut > answered
	wasSlow := h.slow.Swap(slow)
	if slow == wasSlow {
		return
	}
	if !slow {
		s.settings.log.Info("Redis is answering in time again")
		return
	}
	s.settings.log.Error("most calls time out before Redis answers, so on_store_error decides them; "+
		"raise Envoy's timeout or --store-timeout, or move Redis closer",
		"server", s.connector.current().name, "timed_out", timedOut, "answered", answered)
}

// reportBadKey logs a failure that leaves the rest of Redis working. A key holds callers'
// values, so only its SHA-1 is given, which redis.sha1hex can match.
func (s *Store) reportBadKey(key string, cause error) {
	if !s.health.badKeyLog.IsDue(time.Now(), badKeyInterval) {
		return
	}
	digest := fmt.Sprintf("%x", sha1.Sum([]byte(key)))
	s.settings.log.Warn("Redis cannot count some keys; their limits answer by on_store_error",
		"server", s.connector.current().name, "key_sha1", digest, "error", cause)
}
