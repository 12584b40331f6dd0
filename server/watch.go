package server

import (
	"context"
	"log/slog"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/tail"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// A watch is what shows operators the calls that go by.
type watch struct {
	unmatched *unmatched.Tally
	reporter  *activity.Reporter // nil if no console can show this replica
	tail      *tail.Hub          // nil unless the admin API is served
}

// openWatch returns the observers that feed it.
func (s *server) openWatch() []decision.Observer {
	w := &s.watch
	w.unmatched = unmatched.NewTally(func() { s.metrics.Overflows.Add("metric_series") })
	s.metrics.Unmatched(w.unmatched.Counts)
	observers := []decision.Observer{w.unmatched}
	if s.log.Enabled(context.Background(), slog.LevelDebug) {
		observers = append(observers, &tail.DebugLog{Log: s.log, Unmatched: w.unmatched, WithValues: s.LogValues})
	}
	if !s.servesAdmin() && len(s.redis) == 0 {
		return observers
	}

	w.reporter = &activity.Reporter{
		Recent:    activity.NewRecent(func() { s.metrics.Overflows.Add("console_history") }),
		Unmatched: w.unmatched, Health: s.adminHealth, StartedAt: time.Now(), Log: s.log,
	}
	if len(s.redis) > 0 {
		w.reporter.Redis = activity.NewRedis(s.redisDoor())
	}
	if !s.servesAdmin() {
		return append(observers, w.reporter.ForOthers())
	}
	w.tail = tail.NewHub(w.unmatched)
	s.listeners = append(s.listeners, func(context.Context) { w.tail.Close() })
	return append(observers, w.reporter.Recent, w.tail)
}

func (s *server) startReports() {
	if s.watch.reporter != nil {
		s.run(s.watch.reporter.Run)
	}
}

func (w *watch) follow(rules *config.Rules) {
	if w.unmatched.Follow(rules); w.reporter != nil {
		w.reporter.Follow(rules)
	}
}
