package server

import (
	"context"
	"path/filepath"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/observe/metering"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

const (
	// historyMemory bounds the history of a service with no Redis and no data directory.
	historyMemory = 256 << 20
	// historyDrain is how long a stopping replica tries to write the last of its usage.
	historyDrain = 10 * time.Second
)

// openHistory must follow the stores, so that it is closed before them.
func (s *server) openHistory() (*metering.Observer, error) {
	store, evicted, err := s.openHistoryStore()
	if err != nil {
		return nil, err
	}
	s.history = history.NewRecorder(history.Options{
		Store: store, Registry: history.Policy{Store: s.policy}, Bounds: history.DefaultBounds, Now: s.clock().Now, Log: s.log,
	})
	s.run(s.history.Run)
	s.closers = append(s.closers, func() error {
		ctx, cancel := context.WithTimeout(context.Background(), historyDrain)
		defer cancel()
		if err := s.history.Drain(ctx); err != nil {
			s.log.Error("the last usage could not be written, and is missing from the history", "held", s.history.Held.Load(), "error", err)
		}
		return nil
	})

	s.metrics.Gauge("history.held", "Consumers' hours of usage that wait to be written.", s.history.Held.Load)
	s.metrics.Total("history.failures", "Writes of usage that failed, and will be tried again.", s.history.Failures.Load)
	s.metrics.Total("history.pooled", "Times that usage was counted without its id.", s.history.Pooled.Load)
	s.metrics.Total("history.dropped", "Times that usage was lost at a bound.", func() int64 { return s.history.Dropped.Load() + evicted() })
	return &metering.Observer{Recorder: s.history, Rules: func() *descriptors.Index { return s.decider.Rules() }}, nil
}

func (s *server) openHistoryStore() (_ history.Store, evicted func() int64, _ error) {
	never := func() int64 { return 0 }
	switch {
	case len(s.redis) > 0:
		return history.NewRedis(s.redisDoor(), s.PolicyPrefix), never, nil
	case s.DataDir == "":
		memory := history.NewMemory(historyMemory, s.clock().Now)
		s.every(time.Hour, memory.Sweep)
		return memory, memory.Evicted.Load, nil
	}
	file, err := history.OpenFile(filepath.Join(s.DataDir, "history.db"), s.clock().Now)
	if err != nil {
		return nil, nil, err
	}
	s.closers = append(s.closers, file.Close)
	sweep := func() {
		if err := file.Sweep(); err != nil {
			s.log.Error("cannot delete old usage history", "error", err)
		}
	}
	s.run(func(context.Context) { sweep() })
	s.every(time.Hour, sweep)
	return file, never, nil
}

// keepHistoryFor follows the rules, and warns once if their history may not last.
func (s *server) keepHistoryFor(rules *config.Rules) {
	retentions := metering.Retentions(rules)
	if s.history.Keep(retentions); len(retentions) == 0 {
		return
	}
	s.historyChecked.Do(func() {
		if len(s.redis) > 0 {
			s.run(s.warnOfHistoryEviction)
		} else if s.DataDir == "" {
			s.log.Warn("without --data-dir or Redis, usage history will be lost at restart")
		}
	})
}

// warnOfHistoryEviction keeps looking until it has warned, since Redis's settings change.
func (s *server) warnOfHistoryEviction(ctx context.Context) {
	s.keepAskingRedis(ctx, func() time.Duration {
		switch evicts, err := s.redis[0].MayEvictExpiring(ctx); {
		case evicts:
			s.log.Warn("Redis's maxmemory-policy can evict usage history; use noeviction")
			return 0
		case err != nil: // a Redis that will not say has been warned of for its policy table
			return durabilityIntervalIfRefused
		}
		return durabilityInterval
	})
}
