package decision

import (
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A Decision is one call and all that is worked out about it.
type Decision struct {
	Message []byte // the encoded RateLimitRequest
	Call    descriptors.Call
	descriptors.Bill

	// Checks has one entry for each limit that applies, and Verdicts one for each descriptor.
	Checks   []Check
	Verdicts []Verdict

	// Over is whether the limits deny the call; in shadow mode the Response
	// allows it all the same.
	Over bool
	// Culprit is the exceeded limit that decides the call's fate, or nil: the
	// denial that lasts longest, or else the strictest of those that allow it.
	Culprit  *Check
	Response wire.Response
	Err      error

	Started time.Time
	Took    time.Duration // not counting Held
	Held    time.Duration

	// These say how far it has come, and whether its limits need more than buckets.
	priced, taken, asksForPlaces bool
	bannable                     []bannable
	// onlyBans is set if bans have denied the call, and no other limit was asked.
	onlyBans bool
	// buckets has a Check for each request to the store, whose answers are results.
	buckets []Check
	results []backend.Result
	lookups []policy.Entry
}

var pool = sync.Pool{New: func() any { return new(Decision) }}

// Acquire returns a Decision to put a Message in.
func Acquire() *Decision {
	d, _ := pool.Get().(*Decision)
	return d
}

// Release ends the use of the Decision and everything in it.
func (d *Decision) Release() {
	// Small calls would keep a large one's slices alive for ever, and its text
	// through the entries that they do not overwrite.
	const mostDescriptors, mostLines = 128, 256
	if cap(d.Message) <= wire.SmallCallSize && cap(d.Call.Descriptors) <= mostDescriptors && cap(d.Lines) <= mostLines {
		pool.Put(d)
	}
}

// A Check is one limit applied to one descriptor: what it asked of its bucket,
// and what the bucket answered.
type Check struct {
	*descriptors.Line
	Request *backend.Request
	Result  *backend.Result
	// Refund is set if the descriptor gives its hits back.
	Refund bool

	line int // its place in the bill
}

// A Verdict is what the limits of one descriptor say.
type Verdict struct {
	*descriptors.Item
	Checks []Check
	// Governing is the check that speaks for the descriptor, or nil.
	Governing *Check
}

// HistoryID returns the consumer in whose usage history the descriptor counts, or "".
func (v *Verdict) HistoryID() string {
	if v.Consumer.ID == "" || v.Rule.Plan == nil || v.Rule.Plan.HistoryDays == 0 {
		return ""
	}
	return v.Consumer.ID
}

// listBuckets ties each line of a priced bill to its request and result.
func (d *Decision) listBuckets() {
	d.buckets, d.results = d.buckets[:0], append(d.results[:0], make([]backend.Result, len(d.Lines))...)
	for i := range d.Lines {
		line := &d.Lines[i]
		d.buckets = append(d.buckets, Check{line, &d.Requests[i], &d.results[i], d.Call.Descriptors[line.Item].Refund, i})
	}
}

// Subject returns whom a check limits, as copies that are safe to keep.
func (d *Decision) Subject(c *Check) []descriptors.Entry { return d.Bill.Subject(c.line) }

// SeriesRule returns the name under which a check's rule is counted in metrics.
func (d *Decision) SeriesRule(c *Check) string {
	if c.Correction != nil {
		return c.Correction.Rule
	}
	return d.MetricName(c.Item)
}

// IsProbe reports whether the descriptor has no hits, and only asks.
func (c *Check) IsProbe() bool { return c.Hits == 0 && !c.Refund }

// Denies reports whether the limit is exceeded, and enforced.
func (c *Check) Denies() bool { return c.Result.Denied && c.Enforced() }

// Remaining returns the units left in the bucket.
func (c *Check) Remaining() config.Amount {
	return c.Limit.Units(c.Request.Shape.Capacity - c.Result.Used)
}

// room is in hits of this call, which compares across limits of different meters.
func (c *Check) room() float64 {
	return c.Remaining().Float() / max(c.Cost.Float()*c.Weight.Float(), 1e-12)
}

// neverFits reports whether the call asks for more than a full bucket holds.
func (c *Check) neverFits() bool { return c.Request.Cost > c.Request.Shape.Capacity }

// Reason returns the rule key that denied the call, if the bucket did not.
func (c *Check) Reason() string {
	switch {
	case c.Refusal != "":
		return string(c.Refusal)
	case c.Result.Surging:
		return "max_acceleration"
	case c.Result.Fallback:
		return "on_store_error"
	case c.Result.Denied && c.countsPlaces():
		return "max_concurrent"
	}
	return ""
}
