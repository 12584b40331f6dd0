package decision

import (
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A Decision is one call and all that is worked out about it. One goroutine at a time
// may use it. Its slices are used again for the next call, and its texts share one copy of
// Message, so whatever is kept from it must be copied.
type Decision struct {
	// Message is the encoded RateLimitRequest, and Call what it decodes to. Message is nil
	// once the call has been held.
	Message []byte
	Call    descriptors.Call
	descriptors.Bill
	// Turn is a large call's share of its port's memory, or nil. It is ended if the call is held.
	Turn *wire.Turn
	// Span is nil unless tracing is on. The transport sets it, and ends it.
	Span Span
	// Undoes is set if no client made the call. It settles an answer that was never used, and
	// Message then means nothing.
	Undoes bool
	// Unserved, if the call undoes one that was never forwarded, has that one's stamps.
	Unserved []receipt.Stamp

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
	// IssuedTerms are those of the IssuedReceipt.
	IssuedTerms []receipt.Terms
	// Err is set if there is no answer. Checks, Verdicts and Culprit then mean nothing.
	Err error

	Started time.Time
	// Held is how long limits kept the call waiting, and Took is the rest of its time.
	Held time.Duration
	Took time.Duration
	// Patience is how long the caller's deadline let it wait. It is 0 if there was none, or if no
	// limit of the call could hold it.
	Patience time.Duration

	// isDry is set in a dry run, whose results are those of buckets that were not charged.
	isDry bool
	// isHeldForPlace is set if a dry run ended where a real call would wait for a place.
	isHeldForPlace bool
	// stage is the next step to take.
	stage stage
	// surging is set if an acceleration guard denied the last try.
	surging bool
	// waitCutShort is set if the call was denied without the wait that its limits allow.
	waitCutShort bool
	// hasShed is set once the call has been held.
	hasShed bool
	// lookups is room for the policy records that the call names.
	lookups []policy.Entry

	// Pricing sets the fields below.

	// buckets has a Check for each request to the store, whose answers are results. A limit
	// can have several, which judge folds into one of Checks.
	buckets []Check
	results []backend.Result
	// bannable lists the buckets whose limits have a ban.
	bannable []bannable
	// bannedOutright is set if a ban denies the call, and the store is not asked.
	bannedOutright bool
	// asksForPlaces is set if a limit of the call has max_concurrent.
	asksForPlaces bool

	receipts receiptRoom
}

// A Span is a call's part in a trace.
type Span interface {
	// Trace returns what the call's receipts are to carry. The call must have been matched.
	Trace() receipt.Trace
	// End records the finished decision.
	End()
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
	isSmall := cap(d.Message) <= wire.SmallCallSize &&
		cap(d.Call.Descriptors) <= mostDescriptors &&
		cap(d.Lines) <= mostLines &&
		!d.hasDeepDescriptor()
	// One that has shed its Message no longer shows how large it is.
	if isSmall && !d.hasShed {
		d.Turn = nil
		d.Span = nil
		pool.Put(d)
	}
}

func (d *Decision) hasDeepDescriptor() bool {
	for i := range d.Call.Descriptors {
		if len(d.Call.Descriptors[i].Entries) > descriptors.MaxEntries {
			return true
		}
	}
	return false
}

// UseTurn sets Turn, for a transport that does not know this type.
func (d *Decision) UseTurn(turn *wire.Turn) { d.Turn = turn }

// restart makes the Decision ready for the call in Message.
func (d *Decision) restart(now time.Time) {
	d.stage = matching
	d.Started = now
	d.Held = 0
	d.Patience = 0
	d.isDry = false
	d.isHeldForPlace = false
	d.Undoes = false
	d.Over = false
	d.Unserved = nil
	d.receipts.issued = d.receipts.issued[:0]
	d.IssuedTerms = nil
	d.waitCutShort = false
	d.hasShed = false
	d.Err = nil
	d.Response.Reset()
}

// A Verdict is what the limits of one descriptor say.
type Verdict struct {
	*descriptors.Item
	Checks []Check
	// Governing is the check that speaks for the descriptor, or nil.
	Governing *Check
}

// Serves reports whether one of a judged call's uses was served, and so is to be billed.
func (d *Decision) Serves(use *descriptors.Use) bool { return use.Served || !d.Response.Denied }

// IsRefundable reports whether undoing the answer depends on whether its request was forwarded.
func (d *Decision) IsRefundable() bool { return len(d.Weighings) > 0 || len(d.Uses) > 0 }

// listBuckets ties each line of a priced bill to its request and result.
func (d *Decision) listBuckets() {
	// The compiler makes this a clearing of the old room, with no allocation.
	d.results = append(d.results[:0], make([]backend.Result, len(d.Lines))...)
	d.buckets = d.buckets[:0]
	for i := range d.Lines {
		line := &d.Lines[i]
		d.buckets = append(d.buckets, Check{
			Line:     line,
			Request:  &d.Requests[i],
			Result:   &d.results[i],
			Refund:   d.Call.Descriptors[line.Item].Refund,
			Reported: d.IsReport(line.Item),
			line:     i,
		})
	}
}

// Buckets returns a Check for each request to the store, mirrors included. They have no Cause.
func (d *Decision) Buckets() []Check { return d.buckets }

// Subject returns whom a check limits, as copies that are safe to keep.
func (d *Decision) Subject(c *Check) []descriptors.Entry { return d.Bill.Subject(c.line) }

// SeriesRule returns the name under which a check's rule is counted in metrics.
func (d *Decision) SeriesRule(c *Check) string {
	if c.Correction != nil {
		return c.Correction.Rule
	}
	return d.MetricName(c.Item)
}
