// Package server is the service: it wires rules, stores and telemetry to the
// decision, and serves it over gRPC and HTTP.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/go-logr/logr"
	"go.opentelemetry.io/otel"
	"google.golang.org/grpc/health"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/estimated"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/notices"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
	"github.com/tollgate-rls/tollgate/server/internal/observe/telemetry"
	"github.com/tollgate-rls/tollgate/server/internal/process"
	"github.com/tollgate-rls/tollgate/server/internal/state/banlist"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
)

// stopTimeout is how long calls in progress have once the drain is over.
const stopTimeout = 5 * time.Second

type server struct {
	config.Settings
	log     *slog.Logger
	metrics *telemetry.Metrics
	tracer  *telemetry.Tracer     // nil if tracing is off
	stats   *ratelimitstats.Stats // nil unless they are asked for
	health  *health.Server

	store        backend.Store
	redis        []*redis.Store   // none with the memory backend; the main one first
	redisClock   func() time.Time // stands in for Redis's own in tests
	estimated    *estimated.Store
	learned      *learning.Memory
	bans         *banlist.List
	trips        atomic.Int64 // of acceleration guards
	policy       *policy.Store
	decider      *decision.Decider
	watch        watch
	missingPlans atomic.Pointer[bounded.Table[[2]string, sync.Once]]
	policyHealth policyHealth

	history        *history.Recorder
	historyChecked sync.Once

	virtualClock *decision.Clock // set only for tests of rules

	lastLoad atomic.Pointer[load]
	draining atomic.Bool

	// Stopping goes in this order: listeners, background work, then the rest.
	listeners  []func(context.Context)
	background sync.WaitGroup
	lifetime   context.Context
	closers    []func() error
	failed     chan error
}

// Run serves until SIGTERM, which drains first, or SIGINT. SIGHUP reloads the rules.
func Run(settings config.Settings) (err error) {
	if err := settings.Validate(); err != nil {
		return err
	}
	stop, reload := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(reload, syscall.SIGHUP)

	lifetime, end := context.WithCancel(context.Background())
	defer stderr().Flush()
	s := &server{Settings: settings, log: newLogger(settings), health: health.NewServer(), lifetime: lifetime, failed: make(chan error, 1)}
	defer func() {
		s.stopListening()
		end()
		s.background.Wait()
		for _, closer := range slices.Backward(s.closers) {
			err = errors.Join(err, closer())
		}
	}()
	process.TuneCollector(s.log)
	if err := s.start(reload); err != nil {
		return err
	}

	select {
	case err := <-s.failed:
		return err
	case received := <-stop:
		s.draining.Store(true)
		s.health.Shutdown()
		if received == syscall.SIGTERM {
			s.log.Info("draining", "for", s.DrainDelay)
			select {
			case <-time.After(s.DrainDelay):
			case <-stop:
			}
		}
		s.log.Info("stopping")
		return nil
	}
}

var stderr = sync.OnceValue(func() *process.LogQueue { return process.NewLogQueue(os.Stderr) })

func newLogger(settings config.Settings) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	if names := map[string]string{slog.TimeKey: settings.LogTimeKey, slog.MessageKey: settings.LogMessageKey}; settings.LogTimeKey != "" {
		options.ReplaceAttr = func(_ []string, a slog.Attr) slog.Attr {
			return slog.Attr{Key: cmp.Or(names[a.Key], a.Key), Value: a.Value}
		}
	}
	log := slog.New(slog.NewTextHandler(stderr(), options))
	if settings.LogJSON {
		log = slog.New(slog.NewJSONHandler(stderr(), options))
	}
	slog.SetDefault(log)
	// Only its errors are of use, and V puts all else below slog's Debug.
	otel.SetLogger(logr.FromSlogHandler(log.Handler()).V(4))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("telemetry failed", "error", err) }))
	return log
}

func (s *server) start(reload <-chan os.Signal) error {
	// The rules come first, so that a bad file is reported before anything is touched.
	rules, source, err := s.openRules(reload)
	if err != nil {
		return err
	}
	for _, step := range []func() error{s.startTelemetry, s.openStores, s.startRatelimitStats, s.startDecider} {
		if err := step(); err != nil {
			return err
		}
	}
	s.followRules(rules, source)
	s.startReports()
	return s.listen()
}

func (s *server) startTelemetry() (err error) {
	if s.metrics, err = telemetry.NewMetrics(s.lifetime, s.Tracing); err != nil {
		return err
	}
	s.tracer = telemetry.NewTracer(s.lifetime, s.Tracing)
	s.closers = append(s.closers, func() error {
		telemetry.Flush(s.metrics, s.tracer)
		return nil
	})
	return nil
}

func (s *server) startDecider() error {
	options := decision.Options{
		Store: s.store, Observers: []decision.Observer{s.metrics, notices.NewSurgeLog(s.log)},
		Answers: s.Answers, MaxHeld: s.MaxHeld,
		Clock: s.clock(), Bans: s.bans, Tripped: func() { s.trips.Add(1) }, Overflowed: s.metrics.Overflows.Add,
		Learned: s.learned, Policy: s.policy, PolicyTimeout: s.StoreTimeout, PlanMissing: s.warnOfMissingPlan,
	}
	options.Observers = append(options.Observers, s.openWatch()...)
	usage, err := s.openHistory()
	if err != nil {
		return err
	}
	options.Observers = append(options.Observers, usage)
	if s.stats != nil {
		options.Observers = append(options.Observers, s.stats)
	}
	var notifier *notices.Notifier
	if s.NotifyURL != "" {
		notifier = notices.NewNotifier(s.NotifyURL, s.store, s.log, s.metrics.Notifications.Add)
		options.Observers = append(options.Observers, notifier)
		s.run(notifier.Run)
	}
	options.Banned = s.announceBans(notifier)
	var shared backend.Store
	if len(s.redis) > 0 {
		shared = s.store
	}
	postPaid := notices.NewPostPaidWatch(s.log, shared, s.KeyPrefix)
	options.Observers = append(options.Observers, postPaid)
	s.run(postPaid.Run)
	s.metrics.Total("dropped.charges", "Charges that did not fit a limit which is also probed, and lacks charge: always.", postPaid.Dropped)
	s.decider = decision.New(options)
	s.metrics.Gauge("held.answers", "Calls that may be waiting in a leaky bucket or a delay.", s.decider.Holding)
	return nil
}

// clock is for everything whose time bears on an answer, so that tests of rules can move it.
func (s *server) clock() decision.Clock {
	if s.virtualClock != nil {
		return *s.virtualClock
	}
	return decision.Clock{Now: time.Now, After: time.After}
}

// run starts work that lasts until the listeners have stopped.
func (s *server) run(work func(context.Context)) {
	s.background.Go(func() { work(s.lifetime) })
}

func (s *server) every(interval time.Duration, work func()) {
	s.run(func(ctx context.Context) {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				work()
			}
		}
	})
}

func (s *server) stopListening() {
	if s.decider != nil {
		s.decider.ReleaseHeld()
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	var stopping sync.WaitGroup
	for _, stop := range s.listeners {
		stopping.Go(func() { stop(ctx) })
	}
	stopping.Wait()
}
