package notices

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxWatchedLimits = 2000
	// How often a replica tells its peers that a limit is probed, and asks them.
	tellInterval, askInterval = time.Minute, time.Second
)

// probedShape is a mark in the store, which lasts an hour.
var probedShape = &backend.Shape{Algorithm: backend.SlidingLog, Capacity: 1, Price: 1, Period: time.Hour.Microseconds()}

// A PostPaidWatch is an observer that notices a limit which is probed before the
// response and charged after it, but lacks charge: always. A charge that does not fit
// is then dropped, so the bucket never empties and every probe passes.
type PostPaidWatch struct {
	log *slog.Logger
	// shared lets a replica that gets only the charges hear of the probes. It is nil
	// for a replica that is alone.
	shared backend.Store
	scope  string

	limits  *bounded.Table[limitName, watchedLimit]
	errands chan func()
	dropped atomic.Int64
}

type limitName struct{ domain, rule, limit string }

type watchedLimit struct {
	probed          atomic.Bool
	suspects        atomic.Int64 // denied charges, until it is known to be probed
	toldAt, askedAt atomic.Int64
	warned          sync.Once
}

// NewPostPaidWatch returns a watch that shares, within a scope, while Run does.
func NewPostPaidWatch(log *slog.Logger, shared backend.Store, scope string) *PostPaidWatch {
	return &PostPaidWatch{
		log: log, shared: shared, scope: scope,
		limits: bounded.NewTable[limitName, watchedLimit](maxWatchedLimits), errands: make(chan func(), 64),
	}
}

// Dropped returns how many such charges there have been.
func (w *PostPaidWatch) Dropped() int64 { return w.dropped.Load() }

// Observe implements decision.Observer.
func (w *PostPaidWatch) Observe(d *decision.Decision) {
	for i := 0; d.Err == nil && !d.Settles && i < len(d.Checks); i++ {
		c := &d.Checks[i]
		probe := c.IsProbe()
		if c.Limit.Always || c.Request.Overdraws || !probe && !wasDroppedWithRoomLeft(c) {
			continue
		}
		name := limitName{d.DomainName(), d.RuleName(c.Item), c.Limit.Label}
		l := w.limits.Get(name)
		if l == nil {
			continue
		}
		// The mark takes a script, which Redis may not allow beside plain counters.
		shares := w.shared != nil && c.Request.Shape.Algorithm != backend.Counter
		if probe {
			if l.probed.Store(true); shares && isDue(&l.toldAt, d.Started, tellInterval) {
				w.send(func() { w.mark(name, backend.Take) })
			}
			continue
		}
		if l.suspects.Add(1); l.probed.Load() {
			w.report(name, l)
		} else if shares && isDue(&l.askedAt, d.Started, askInterval) {
			w.send(func() { w.ask(name, l) })
		}
	}
}

func wasDroppedWithRoomLeft(c *decision.Check) bool {
	return c.Denies() && c.Reason() == "" && c.Limit.Algorithm != backend.LeakyBucket && c.Remaining() >= config.One
}

func isDue(last *atomic.Int64, now time.Time, interval time.Duration) bool {
	before := last.Load()
	return now.UnixNano()-before >= int64(interval) && last.CompareAndSwap(before, now.UnixNano())
}

// send drops an errand if too many are waiting. It will come up again.
func (w *PostPaidWatch) send(errand func()) {
	select {
	case w.errands <- errand:
	default:
	}
}

// Run does the errands to the store until ctx ends.
func (w *PostPaidWatch) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case errand := <-w.errands:
			errand()
		}
	}
}

// mark makes or looks at a limit's mark, and reports whether it was there.
func (w *PostPaidWatch) mark(name limitName, op backend.Op) bool {
	key := fmt.Appendf(nil, "{probed:%x}", sha256.Sum256(fmt.Appendf(nil, "%q", []string{w.scope, name.domain, name.rule, name.limit})))
	results := make([]backend.Result, 1)
	err := w.shared.Take(time.Time{}, []backend.Request{{Key: key, Shape: probedShape, Cost: 1, Op: op, Fresh: true, OnError: backend.FailAllow}}, results)
	return err == nil && results[0].Denied
}

func (w *PostPaidWatch) ask(name limitName, l *watchedLimit) {
	if w.mark(name, backend.Peek) {
		l.probed.Store(true)
		w.report(name, l)
	} else {
		l.suspects.Store(0)
	}
}

func (w *PostPaidWatch) report(name limitName, l *watchedLimit) {
	w.dropped.Add(l.suspects.Swap(0))
	l.warned.Do(func() {
		w.log.Warn("a limit that is probed has dropped a charge that did not fit; if it is charged after the response, give it `charge: always`, or it will never deny",
			"domain", name.domain, "rule", name.rule, "limit", name.limit)
	})
}
