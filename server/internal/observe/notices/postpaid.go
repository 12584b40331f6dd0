package notices

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

const (
	maxWatchedLimits = 2000
	maxQueuedTasks   = 64
	// tellInterval is how often a replica tells its peers that a limit is probed, and
	// askInterval how often it asks them.
	tellInterval = time.Minute
	askInterval  = time.Second
)

// A PostPaidWatch is an observer that notices a limit which is probed before the
// response and charged after it, but lacks charge: always. A charge that does not fit
// is then dropped, so the bucket never empties and every probe passes.
//
// It only warns and counts. Past its bounds it overlooks a limit, and no answer changes.
type PostPaidWatch struct {
	log *slog.Logger
	// shared lets a replica that gets only the charges hear of the probes. It is nil
	// for a replica that is alone.
	shared backend.Store
	scope  string

	limits  *bounded.Table[marks.Limit, watchedLimit]
	dropped atomic.Int64

	// tasks are the trips to the store, which an observer must not wait for.
	tasks  chan func()
	queued background.Signal
}

type watchedLimit struct {
	probed atomic.Bool
	// suspects counts the dropped charges until the limit is known to be probed.
	suspects atomic.Int64
	telling  bounded.Sometimes
	asking   bounded.Sometimes
	warned   sync.Once
}

// NewPostPaidWatch returns a watch that shares, within a scope, while Run does.
func NewPostPaidWatch(log *slog.Logger, shared backend.Store, scope string) *PostPaidWatch {
	return &PostPaidWatch{
		log:    log,
		shared: shared,
		scope:  scope,
		limits: bounded.NewTable[marks.Limit, watchedLimit](maxWatchedLimits),
		tasks:  make(chan func(), maxQueuedTasks),
		queued: background.NewSignal(),
	}
}

// Dropped returns how many such charges there have been.
func (w *PostPaidWatch) Dropped() int64 { return w.dropped.Load() }

// Observe implements decision.Observer.
func (w *PostPaidWatch) Observe(d *decision.Decision) {
	if d.Err != nil || d.Settles {
		return
	}
	for i := range d.Checks {
		c := &d.Checks[i]
		if c.Limit.Always || c.Request.Overdraws {
			continue
		}
		if c.IsProbe() || wasDroppedWithRoomLeft(c) {
			w.watch(d, c)
		}
	}
}

// wasDroppedWithRoomLeft reports whether a charge was denied where a probe would still pass.
func wasDroppedWithRoomLeft(c *decision.Check) bool {
	deniedByBucket := c.Denies() && c.Reason() == "" && c.Cause != decision.WaitCutShort
	return deniedByBucket && c.Limit.Algorithm != backend.LeakyBucket && c.Remaining() >= config.One
}

// watch takes note of a probe, or of a charge that was dropped.
func (w *PostPaidWatch) watch(d *decision.Decision, c *decision.Check) {
	name := marks.Limit{Scope: w.scope, Domain: d.DomainName(), Rule: d.RuleName(c.Item), Label: c.Limit.Label}
	limit := w.limits.Get(name)
	if limit == nil {
		return
	}
	// A mark takes a script, which Redis may not allow beside plain counters.
	shares := w.shared != nil && c.Request.Shape.Algorithm != backend.Counter
	if c.IsProbe() {
		limit.probed.Store(true)
		if shares && limit.telling.IsDue(d.Started, tellInterval) {
			w.later(func() { marks.In(w.shared).NoteProbe(name) })
		}
		return
	}

	limit.suspects.Add(1)
	if limit.probed.Load() {
		w.confirm(name, limit)
		return
	}
	if shares && limit.asking.IsDue(d.Started, askInterval) {
		w.later(func() { w.askPeers(name, limit) })
	}
}

// later queues a task, or drops it if too many are waiting. It will come up again.
func (w *PostPaidWatch) later(task func()) {
	select {
	case w.tasks <- task:
		w.queued.Send()
	default:
	}
}

// Run makes the trips to the store until ctx ends.
func (w *PostPaidWatch) Run(ctx context.Context) {
	background.Loop{Wake: w.queued, Work: w.doTasks}.Run(ctx)
}

func (w *PostPaidWatch) doTasks(ctx context.Context) {
	for len(w.tasks) > 0 && ctx.Err() == nil {
		task := <-w.tasks
		task()
	}
}

func (w *PostPaidWatch) askPeers(name marks.Limit, limit *watchedLimit) {
	if !marks.In(w.shared).WasProbed(name) {
		// Those were ordinary calls that were too large for what was left.
		limit.suspects.Store(0)
		return
	}
	limit.probed.Store(true)
	w.confirm(name, limit)
}

// confirm counts the dropped charges of a limit that is known to be probed.
func (w *PostPaidWatch) confirm(name marks.Limit, limit *watchedLimit) {
	w.dropped.Add(limit.suspects.Swap(0))
	limit.warned.Do(func() {
		w.log.Warn("a limit that is probed has dropped a charge that did not fit; "+
			"if it is charged after the response, give it `charge: always`, or it will never deny",
			"domain", name.Domain, "rule", name.Rule, "limit", name.Label)
	})
}
