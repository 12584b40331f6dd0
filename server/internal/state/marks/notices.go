package marks

import (
	"fmt"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// ReleaseNotice undoes ClaimNotice, so that the bucket's next denial is posted by whichever
// replica has it. If the store fails, the claim lapses with its period.
func (m Marks) ReleaseNotice(bucket string, period time.Duration) {
	_, _ = m.take(time.Time{}, backend.Request{
		Key:   []byte(bucket + "!notified"),
		Shape: eventLog(1, period),
		Op:    backend.Reset,
	})
}

// A Threshold is one share of one amount of a bucket, which is to be posted once. It has three
// marks, whose keys are BUCKET!at:AMOUNT:SHARE:WINDOW and then:
//
//	:passed   that usage has passed it, and when
//	:sending  that a replica has undertaken to post it
//	:sent     that the webhook has it
//
// So if the replica dies, another takes the post over once its lease has run out. These marks
// are never kept in a replica's own share: every method fails while Redis is away.
type Threshold struct {
	Bucket string
	// Amount and Share are in millionths.
	Amount, Share int64
	// Window is the end of a fixed window in Unix seconds, or 0.
	Window int64
	// Lasts is how long it stays passed, and Lease how long a replica has to post it.
	Lasts, Lease time.Duration
}

// The marks of a threshold, in the order of its requests.
const (
	passedMark = iota
	sendingMark
	sentMark
)

// requests returns a request for each mark, in the order of their constants.
func (t *Threshold) requests(passed, sending, sent backend.Op) []backend.Request {
	request := func(ending string, lasts time.Duration, op backend.Op) backend.Request {
		return backend.Request{
			Key:      fmt.Appendf(nil, "%s!at:%d:%d:%d:%s", t.Bucket, t.Amount, t.Share, t.Window, ending),
			Shape:    eventLog(1, lasts),
			Op:       op,
			Cost:     1,
			Advisory: true,
			Fresh:    true,
			OnError:  backend.FailError,
		}
	}
	return []backend.Request{
		passedMark:  request("passed", t.Lasts, passed),
		sendingMark: request("sending", min(t.Lease, t.Lasts), sending),
		sentMark:    request("sent", t.Lasts, sent),
	}
}

// A Passing is what the marks say of a threshold.
type Passing struct {
	// At is when it was passed, in Unix microseconds. Every replica gets the same.
	At int64
	// Left is how much longer it stays passed.
	Left time.Duration
	// IsSent is set if the webhook has the post, and IsTaken also if a replica is sending it.
	IsSent, IsTaken bool
}

func (m Marks) askThreshold(t *Threshold, op backend.Op) (Passing, error) {
	results, err := m.take(time.Time{}, t.requests(op, op, backend.Peek)...)
	if err != nil {
		return Passing{}, err
	}
	// A mark that exists has no room for another event, and the wait is the rest of its life.
	passed := results[passedMark]
	if !passed.Denied {
		return Passing{At: passed.At, Left: t.Lasts}, nil
	}
	return Passing{
		At:      passed.At + (passed.Wait - t.Lasts).Microseconds(),
		Left:    passed.Wait,
		IsSent:  results[sentMark].Denied,
		IsTaken: results[sentMark].Denied || results[sendingMark].Denied,
	}, nil
}

// LookAtThreshold changes nothing.
func (m Marks) LookAtThreshold(t *Threshold) (Passing, error) { return m.askThreshold(t, backend.Peek) }

// ClaimThreshold notes that a threshold is passed. Unless the post was taken already, it is now
// this replica's to send.
func (m Marks) ClaimThreshold(t *Threshold) (Passing, error) { return m.askThreshold(t, backend.Take) }

// NoteThresholdSent keeps other replicas from taking a post over.
func (m Marks) NoteThresholdSent(t *Threshold) error {
	request := t.requests(backend.Peek, backend.Peek, backend.Take)[sentMark]
	// The mark of the period before is still there if its post was delivered late.
	request.Always = true
	_, err := m.take(time.Time{}, request)
	return err
}

// ReleaseThreshold lets another replica take a post over at once. If the store fails, that
// has to wait for the lease.
func (m Marks) ReleaseThreshold(t *Threshold) {
	_, _ = m.take(time.Time{}, t.requests(backend.Peek, backend.Reset, backend.Peek)[sendingMark])
}

// ForgetThreshold lets a threshold be passed anew.
func (m Marks) ForgetThreshold(t *Threshold) error {
	_, err := m.take(time.Time{}, t.requests(backend.Reset, backend.Reset, backend.Reset)...)
	return err
}
