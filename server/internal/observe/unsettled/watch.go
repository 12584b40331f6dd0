// Package unsettled shows the meters whose calls are not being settled. Such calls stay at their
// estimates, so a wrong Envoy config, or clients that hide their usage, would make bills wrong in
// silence.
//
// It only counts and warns, and changes no answer. Usage history has the same for each consumer.
package unsettled

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

const (
	// maxMeters bounds the meters that are watched. Their names come from the rules.
	maxMeters = 2000

	roundPeriod = 5 * time.Second
	// roundsToSettle is how long a request may run before its receipt counts as overdue: a minute.
	roundsToSettle = 12
	// leastToJudge is how many receipts must be overdue, or back with no amount, for a warning.
	leastToJudge = 10
	logInterval  = 10 * time.Minute

	// The replicas add up what they issue and settle over these times. Receipts are added when they
	// are due, and settlements when they come, so those must be remembered for longer.
	dueSpan     = 10 * time.Minute
	settledSpan = dueSpan + 2*roundsToSettle*roundPeriod
)

// A Meter names one meter of a domain.
type Meter struct{ Domain, Name string }

// Counts are what has become of the receipts of a meter that settles, on one replica.
type Counts struct {
	// Issued counts the calls that were served at an estimate.
	Issued int64
	// Settled counts the receipts that came back with a true amount, and NoAmount those that
	// came back without.
	Settled, NoAmount int64
}

type watchedMeter struct {
	issued, settled, noAmount atomic.Int64

	// The rest belongs to the loop. earlier holds the counts of the last rounds, the oldest first.
	earlier [roundsToSettle + 1]Counts
	logging bounded.Sometimes
}

func (m *watchedMeter) counts() Counts {
	return Counts{Issued: m.issued.Load(), Settled: m.settled.Load(), NoAmount: m.noAmount.Load()}
}

// Options are a Watch's collaborators.
type Options struct {
	// Marks add up the replicas' counts, since a receipt may come back to any of them.
	Marks marks.Marks
	Scope string
	Now   func() time.Time
	Log   *slog.Logger
}

// A Watch is a decision.Observer that counts receipts, and warns while Run does.
type Watch struct {
	Options
	// Rules returns the rules in force, whose meters are the only ones that are counted.
	Rules  func() *descriptors.Index
	meters *bounded.Table[Meter, watchedMeter]
}

// NewWatch returns a Watch that has yet to be given its Rules.
func NewWatch(options Options) *Watch {
	return &Watch{Options: options, meters: bounded.NewTable[Meter, watchedMeter](maxMeters)}
}

// Observe implements decision.Observer.
func (w *Watch) Observe(d *decision.Decision) {
	if d.Err != nil {
		return
	}
	for i := range d.IssuedTerms {
		if m := w.meterOf(d, &d.IssuedTerms[i]); m != nil {
			m.issued.Add(1)
		}
	}
	for i := range d.Outcomes {
		outcome := &d.Outcomes[i]
		m := w.meterOf(d, outcome.Terms)
		switch {
		case m == nil || outcome.Repeated:
		case outcome.IsTrue:
			m.settled.Add(1)
		default:
			m.noAmount.Add(1)
		}
	}
}

// meterOf returns nil unless the terms, which may be nil, are those of a call that awaits its
// amount. A probe does not: many are only questions.
func (w *Watch) meterOf(d *decision.Decision, terms *receipt.Terms) *watchedMeter {
	if terms == nil || !terms.Awaited || terms.Hits == 0 {
		return nil
	}
	domain := w.Rules().Domain(d.DomainName())
	if domain == nil || domain.Meters[terms.Meter] == nil {
		return nil
	}
	return w.meters.Get(Meter{Domain: domain.Name, Name: domain.Meters[terms.Meter].Name})
}

// Each visits the counts of every meter.
func (w *Watch) Each(visit func(Meter, Counts)) {
	meters, _ := w.meters.Snapshot()
	for name, m := range meters {
		visit(name, m.counts())
	}
}

// Run judges the meters every few seconds until ctx ends.
func (w *Watch) Run(ctx context.Context) {
	background.Loop{Period: roundPeriod, Work: w.judgeAll}.Run(ctx)
}

func (w *Watch) judgeAll(ctx context.Context) {
	meters, _ := w.meters.Snapshot()
	for name, m := range meters {
		if ctx.Err() == nil {
			w.judge(name, m)
		}
	}
}

// judge does one round for one meter. A meter with no news costs the store nothing.
func (w *Watch) judge(name Meter, m *watchedMeter) {
	now := m.counts()
	minuteAgo := m.earlier[1]
	newlyDue := minuteAgo.Issued - m.earlier[0].Issued
	newlySettled := now.Settled - m.earlier[roundsToSettle].Settled
	copy(m.earlier[:], m.earlier[1:])
	m.earlier[roundsToSettle] = now

	// A receipt that is back needs no waiting for, and no other replica's word.
	noAmount := now.NoAmount - minuteAgo.NoAmount
	settledHere := now.Settled - minuteAgo.Settled
	if noAmount >= leastToJudge && noAmount > settledHere {
		w.warn(name, m, "they come back with no amount; check that responses hold what settle names", noAmount+settledHere, settledHere)
	}
	if newlyDue == 0 && newlySettled == 0 {
		return
	}

	tally := marks.Tally{Scope: w.Scope, Domain: name.Domain, Meter: name.Name}
	settled, isKnown := w.Marks.AddToTally(tally, "settled", newlySettled, settledSpan)
	if !isKnown || newlyDue == 0 {
		return
	}
	due, isKnown := w.Marks.AddToTally(tally, "due", newlyDue, dueSpan)
	if isKnown && due >= leastToJudge && 2*settled < due {
		w.warn(name, m, "they do not come back, or come with no amount; try tollgate check --envoy", due, settled)
	}
}

func (w *Watch) warn(name Meter, m *watchedMeter, why string, receipts, settled int64) {
	if m.logging.IsDue(w.Now(), logInterval) {
		w.Log.Warn("most receipts of a meter do not settle, so its calls are not billed at what they used: "+why,
			"domain", name.Domain, "meter", name.Name, "receipts", receipts, "settled", settled)
	}
}
