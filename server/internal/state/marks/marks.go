// Package marks keeps the few small facts that replicas must agree on at once, such as
// whether a receipt has been settled already.
//
// A mark is a bucket that no rule names. So it needs nothing of a store but Take, it is
// shared by exactly the replicas that share limits, and it lapses by itself. It also has a
// bucket's weaknesses: it can be evicted, and Redis may be away. Each method says which way
// it errs then.
//
// These are all the marks. Their keys are a stored format, since replicas of different
// releases read one another's.
//
//	{denials:BAN_ID}REVISION  the denials of a bucket since that revision of its ban
//	{settled:RECEIPT}METER    the settlements of one meter of a receipt
//	{probed:DIGEST}           that some replica has seen a probe of a limit
//	{receipts:DIGEST}COUNT    how many of a meter's receipts are due, and how many settled
//	BUCKET!notified           that the webhook has been told of a bucket this period
//	BUCKET!at:...             that usage has passed a threshold of notify_at; see Threshold
//	BUCKET!waiting            the calls that wait beside a leaky bucket
package marks

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// Marks are those that one store keeps.
type Marks struct{ store backend.Store }

// In returns the marks in a store.
func In(store backend.Store) Marks { return Marks{store} }

// take waits for the store as long as the store's own timeout allows, if deadline is zero.
func (m Marks) take(deadline time.Time, requests ...backend.Request) ([]backend.Result, error) {
	results := make([]backend.Result, len(requests))
	err := m.store.Take(deadline, requests, results)
	return results, err
}

// eventLog is the shape of a mark that counts events exactly, each for a period.
func eventLog(mostEvents int64, period time.Duration) *backend.Shape {
	return &backend.Shape{
		Algorithm: backend.SlidingLog,
		Capacity:  mostEvents,
		Price:     1,
		Period:    period.Microseconds(),
	}
}

// Denials names the count of a bucket's denials that leads to its next ban.
type Denials struct {
	Bucket bans.ID
	// Revision is that of the bucket's last ban, or 0. Each revision has a count of its
	// own, so the denials that earned one ban do not earn the next.
	Revision int64
	Policy   *bans.Policy
}

// CountDenial adds one, and returns how many there are within the policy's time. It returns
// 0 if the store fails, so that nobody is banned on a guess.
func (m Marks) CountDenial(denials Denials, deadline time.Time) int64 {
	results, err := m.take(deadline, denials.requests(backend.Take)...)
	if err != nil {
		return 0
	}
	return results[0].Used
}

// ForgetDenials starts the count again. If the store fails, they lapse in their own time.
func (m Marks) ForgetDenials(denials Denials, deadline time.Time) {
	_, _ = m.take(deadline, denials.requests(backend.Reset)...)
}

func (d Denials) requests(op backend.Op) []backend.Request {
	current := d.request(op, d.Revision)
	if d.Revision == 0 {
		return []backend.Request{current}
	}
	// Once the last ban is forgotten, the bucket's revision is 0 again. The denials are
	// counted under that too, so that none is lost at that moment.
	later := d.request(op, 0)
	later.Always = true
	later.Advisory = true
	return []backend.Request{current, later}
}

func (d Denials) request(op backend.Op, revision int64) backend.Request {
	key := fmt.Appendf(nil, "{denials:%s}", d.Bucket[:])
	key = strconv.AppendInt(key, revision, 36)
	return backend.Request{
		Key:     key,
		Shape:   eventLog(int64(d.Policy.After), d.Policy.Within),
		Op:      op,
		Cost:    1,
		OnError: backend.FailError,
	}
}

// A Settlement is the settling of one meter of one receipt.
type Settlement struct {
	Receipt uint64
	Meter   string
}

// settledShape counts the arrivals of one settlement, and forgets one each minute. It is
// far from full, so that it is the first to be evicted.
var settledShape = &backend.Shape{Capacity: 1000, Price: 1, Period: 60e6, Gain: 1, Every: 60e6}

// CountSettlements notes that some settlements have arrived, and says of each whether it had
// arrived before. If the store fails none counts as repeated, since a lost correction is worse
// than a repeated one.
func (m Marks) CountSettlements(settlements []Settlement) (repeated map[Settlement]bool) {
	const mostMeterBytes = 64
	requests := make([]backend.Request, len(settlements))
	for i, s := range settlements {
		meter := usertext.Clip(s.Meter, mostMeterBytes)
		requests[i] = backend.Request{
			Key:     fmt.Appendf(nil, "{settled:%x}%x", s.Receipt, meter),
			Shape:   settledShape,
			Cost:    1,
			Always:  true,
			OnError: backend.FailAllow,
		}
	}
	results, err := m.take(time.Time{}, requests...)
	if err != nil {
		return nil
	}
	repeated = make(map[Settlement]bool, len(settlements))
	for i, result := range results {
		repeated[settlements[i]] = result.Used > 1
	}
	return repeated
}

// A Limit names one limit of the rules, for the replicas that share a scope.
type Limit struct{ Scope, Domain, Rule, Label string }

var probedShape = eventLog(1, time.Hour)

// NoteProbe tells the other replicas, for an hour, that a limit has been probed.
func (m Marks) NoteProbe(limit Limit) {
	_, _ = m.take(time.Time{}, limit.probeRequest(backend.Take))
}

// WasProbed reports whether any replica has noted a probe. It is false if the store fails.
func (m Marks) WasProbed(limit Limit) bool {
	results, err := m.take(time.Time{}, limit.probeRequest(backend.Peek))
	return err == nil && results[0].Denied
}

func (l Limit) probeRequest(op backend.Op) backend.Request {
	name := fmt.Appendf(nil, "%q", []string{l.Scope, l.Domain, l.Rule, l.Label})
	return backend.Request{
		Key:     fmt.Appendf(nil, "{probed:%x}", sha256.Sum256(name)),
		Shape:   probedShape,
		Cost:    1,
		Op:      op,
		Fresh:   true,
		OnError: backend.FailAllow,
	}
}

// ClaimNotice reports whether this replica is the first to tell of a bucket in a period. If
// it is not, it returns how much of that period is left. If the store fails it counts as
// the first, since a second notice is better than none.
func (m Marks) ClaimNotice(bucket string, period time.Duration) (first bool, left time.Duration) {
	results, err := m.take(time.Time{}, backend.Request{
		Key:   []byte(bucket + "!notified"),
		Shape: eventLog(1, period),
		Cost:  1,
	})
	if err != nil || !results[0].Denied {
		return true, 0
	}
	return false, results[0].Wait
}

// JoinWaiters counts a call among those that wait beside a leaky bucket, and returns how
// long it waits for those before it. The mark is a second leaky bucket of the same rate,
// which holds room tokens. It reports false if that is full, if the wait would be over
// patience, or if the store fails.
func (m Marks) JoinWaiters(queue *backend.Request, room int64, patience time.Duration, deadline time.Time) (wait time.Duration, joined bool) {
	shape := *queue.Shape
	shape.Capacity = room
	results, err := m.take(deadline, backend.Request{
		Key:      append(slices.Clip(queue.Key), "!waiting"...),
		Shape:    &shape,
		Cost:     queue.Cost,
		MaxDelay: patience,
		OnError:  queue.OnError,
	})
	if err != nil || results[0].Denied {
		return 0, false
	}
	return results[0].Wait, true
}
