package server

import (
	"context"
	"path/filepath"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

const (
	// historyMemory bounds the history of a service with no Redis and no data directory.
	historyMemory = 256 << 20
	// historyDrain is how long a stopping replica tries to write the last of its usage.
	historyDrain = 10 * time.Second
	// historySweepInterval is how often old history is deleted.
	historySweepInterval = time.Hour
)

// openHistory returns the recorder of consumers' usage, which writes to wherever the rest
// is kept. It is opened after the other stores, and so drained before they are closed.
func (s *stores) openHistory() (*history.Recorder, error) {
	store, evicted, err := s.openHistoryStore()
	if err != nil {
		return nil, err
	}
	recorder := history.NewRecorder(history.Options{
		Store:    store,
		Registry: history.Policy{Store: s.policy},
		Bounds:   history.DefaultBounds,
		Now:      s.clock.Now,
		Log:      s.log,
	})
	s.life.run(recorder.Run)
	s.life.every(historySweepInterval, func() {
		// Redis may refuse scripts to a store that keeps only counters, and that has no history.
		if s.redis == nil || s.redis.CountersOnly() {
			return
		}
		if err := recorder.Sweep(s.life.ctx); err != nil && s.life.ctx.Err() == nil {
			s.log.Warn("cannot delete old usage history", "error", err)
		}
	})
	s.life.closeAtEnd(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), historyDrain)
		defer cancel()
		if err := recorder.Drain(ctx); err != nil {
			s.log.Error("the last usage could not be written, and is missing from the history",
				"held", recorder.Held.Load(), "error", err)
		}
		return nil
	})

	s.metrics.Flag("history.lost", "Whether usage was found missing from the history in the last hour.", recorder.HasNewGap)
	s.metrics.Gauge("history.held", "Consumers' hours of usage that wait to be written.", recorder.Held.Load)
	s.metrics.Total("history.failures", "Writes of usage that failed, and will be tried again.", recorder.Failures.Load)
	s.metrics.Total("history.pooled", "Times that usage was counted without its id.", recorder.Pooled.Load)
	s.metrics.Total("history.dropped", "Times that usage was lost at a bound.", func() int64 {
		return recorder.Dropped.Load() + evicted()
	})
	return recorder, nil
}

// openHistoryStore also returns how much the store has evicted, which only memory does.
func (s *stores) openHistoryStore() (_ history.Store, evicted func() int64, _ error) {
	none := func() int64 { return 0 }
	if s.redis != nil {
		return history.NewRedis(s.redisDoor(), s.settings.PolicyPrefix), none, nil
	}
	if s.settings.DataDir == "" {
		memory := history.NewMemory(historyMemory, s.clock.Now)
		s.life.every(historySweepInterval, memory.Sweep)
		return memory, memory.Evicted.Load, nil
	}
	file, err := history.OpenFile(filepath.Join(s.settings.DataDir, "history.db"), s.clock.Now)
	if err != nil {
		return nil, nil, err
	}
	s.life.closeAtEnd(file.Close)
	if file.Damage != nil {
		s.log.Error("the history file is set aside, so reports of the time until now are incomplete", "file", file.Aside, "error", file.Damage)
	}
	sweep := func() {
		if err := file.Sweep(); err != nil {
			s.log.Error("cannot delete old usage history", "error", err)
		}
	}
	// It is swept at once too, or a replica that restarts often would never sweep it.
	s.life.run(func(context.Context) { sweep() })
	s.life.every(historySweepInterval, sweep)
	return file, none, nil
}
