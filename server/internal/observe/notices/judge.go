package notices

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

const (
	// maxTrips bounds the trips to the store that each loop makes at one time.
	maxTrips = 16
	// The wait before a bucket is read again doubles from the one to the other.
	firstPause   = 500 * time.Millisecond
	longestPause = 30 * time.Second
	// sendLease is how long a post is left to the replica that has claimed it.
	sendLease = retryFor + longestBackoff
)

var errOutboxFull = errors.New("too many notices are waiting")

// A thresholdNotice is the JSON that the webhook gets.
type thresholdNotice struct {
	ID        string             `json:"id"`
	Type      string             `json:"type"`
	Time      time.Time          `json:"time"`
	Domain    string             `json:"domain"`
	Rule      string             `json:"rule"`
	Consumer  string             `json:"consumer"`
	Group     string             `json:"group,omitempty"`
	Holder    descriptors.Holder `json:"holder,omitempty"`
	Plan      string             `json:"plan"`
	Limit     string             `json:"limit"`
	Meter     string             `json:"meter,omitempty"`
	Threshold config.Amount      `json:"threshold"`
	Used      config.Amount      `json:"used"`
	Amount    config.Amount      `json:"amount"`
	Period    string             `json:"period"`
	ResetsAt  time.Time          `json:"resets_at,omitzero"`
	Reason    string             `json:"reason,omitempty"`
	Entries   map[string]string  `json:"entries"`
}

// recordFlights writes the flights that calls have left, and keeps those that it cannot.
func (t *Thresholds) recordFlights(ctx context.Context) {
	var trips errgroup.Group
	trips.SetLimit(maxTrips)
	var storeIsAway atomic.Bool
	for bucket, batch := range t.watches.takeFlights() {
		trips.Go(func() error {
			if !storeIsAway.Load() && t.record(ctx, bucket, batch) {
				return nil
			}
			storeIsAway.Store(true)
			for _, f := range batch.flights {
				t.watches.addFlight([]byte(bucket), f, batch.now)
			}
			return nil
		})
	}
	_ = trips.Wait()
	if storeIsAway.Load() {
		// This is less than a judge waits after a failure, so the flights are there before it.
		background.Sleep(ctx, judgeAfter/2)
	}
}

func (t *Thresholds) record(ctx context.Context, bucket string, batch *flightBatch) (ok bool) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	refused, err := t.flights.record(ctx, bucket, batch.flights, batch.now)
	if refused > 0 {
		t.overflowed()
	}
	return err == nil
}

// judgeDue is one round of judging.
func (t *Thresholds) judgeDue(ctx context.Context, now time.Time) {
	var trips errgroup.Group
	trips.SetLimit(maxTrips)
	for _, w := range t.watches.due(now) {
		trips.Go(func() error {
			for more := true; more && ctx.Err() == nil; {
				more = t.step(ctx, w, now)
			}
			return nil
		})
	}
	_ = trips.Wait()
}

// step judges a watch's oldest sighting, or else reads its bucket again. It reports whether
// there may be more to do at once.
func (t *Thresholds) step(ctx context.Context, w *watch, now time.Time) (more bool) {
	s, isFresh := t.watches.next(w, now)
	if s == nil {
		return false
	}
	if !isFresh {
		t.readAgain(w, s)
		return false
	}
	undecided, err := t.judge(ctx, w, s)
	switch {
	case err != nil && !s.settles:
		// The level was true usage, so it is worth a post however late.
		t.watches.putBack(w, s, now)
		return false
	case err != nil || undecided:
		t.watches.leave(w, s, now)
	default:
		t.watches.leave(w, nil, now)
	}
	return true
}

// readAgain makes a new sighting of an undecided one's bucket.
func (t *Thresholds) readAgain(w *watch, s *sighting) {
	request := backend.Request{Key: []byte(w.bucket), Shape: &s.shape, Op: backend.Peek, Fresh: true, OnError: backend.FailError}
	results := make([]backend.Result, 1)
	if err := t.store.Take(time.Time{}, []backend.Request{request}, results); err != nil {
		t.watches.leave(w, s, t.now())
		return
	}
	fresh := *s
	fresh.read(&results[0])
	fresh.seen = t.now()
	fresh.landed = 0
	t.watches.add(w, &fresh)
}

// judge posts the thresholds that a sighting's settled usage has passed. It reports whether the
// level reaches any more, which estimates in flight may yet make true.
func (t *Thresholds) judge(ctx context.Context, w *watch, s *sighting) (undecided bool, err error) {
	// A stop must not cut this short, since the sighting is no longer queued for the last round.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	open, err := t.unposted(w, s)
	if open == 0 || err != nil {
		return false, err
	}
	estimates, isKnown, err := t.estimatesIn(ctx, w.bucket, s)
	passed := open & s.reaches(estimates)
	if passed == 0 || !isKnown || err != nil {
		return true, err
	}

	about, ok := readSubject(s.subject)
	if !ok {
		return false, nil
	}
	if about.leadsBack {
		current, err := t.current(ctx, w.bucket, &about)
		if current == nil || err != nil {
			// The limit is gone, lifted or in shadow, so there is no budget to warn of.
			return false, err
		}
		if s.isOutdatedBy(current, passed) {
			t.watches.add(w, current)
			return false, nil
		}
	}
	for i := range s.shares {
		if !passed.has(i) {
			continue
		}
		if err := t.post(w, s, i, &about, s.usage(s.reading.Used, estimates)); err != nil {
			return false, err
		}
	}
	return open != passed, nil
}

// unposted returns the thresholds that a sighting's level reaches, and that no replica has posted.
func (t *Thresholds) unposted(w *watch, s *sighting) (shareSet, error) {
	open := s.reaches(0) &^ t.watches.knownOf(w, s, t.now())
	for i := range s.shares {
		if !open.has(i) || w.mayHold.has(i) {
			continue
		}
		passing, err := t.notifier.marks.LookAtThreshold(s.mark(w.bucket, i))
		if err != nil {
			return 0, err
		}
		if passing.IsTaken {
			t.watches.notePosted(w, s, i, t.now(), passing.Left)
			open &^= 1 << i
		}
	}
	return open, nil
}

// estimatesIn returns how much of a sighting's level was the estimates of calls in flight.
func (t *Thresholds) estimatesIn(ctx context.Context, bucket string, s *sighting) (sum config.Amount, isKnown bool, err error) {
	if !s.settles {
		return 0, true, nil
	}
	if t.now().Sub(s.seen) > flightsKept/2 {
		// The log may have dropped some that have landed since.
		return 0, false, nil
	}
	flights, err := t.flights.after(ctx, bucket, s.reading.At)
	for _, f := range flights {
		if f.id != s.landed {
			sum = min(sum+f.heldAt(s.reading.At), 4*config.MaxAmount)
		}
	}
	return sum, true, err
}

// current returns a bucket as the rules and the policy have it now. It is nil if the subject no
// longer has the bucket under a limit with notify_at.
func (t *Thresholds) current(ctx context.Context, bucket string, about *subject) (*sighting, error) {
	d := &decision.Decision{Call: about.call()}
	if d.Match(t.decider.Rules(), &d.Call) != nil {
		return nil, nil
	}
	// The call lacks the entries that its meter weighs by.
	d.KeepSkipped = true
	if err := t.decider.Inspect(ctx, d, nil); err != nil {
		return nil, err
	}
	for _, c := range d.Buckets() {
		if isWatched(&c) && string(c.Request.Key) == bucket {
			s := sightingByRules(&c)
			s.lacks = 0
			s.seen = t.now()
			s.subject = string(appendSubject(nil, d, &c))
			return &s, nil
		}
	}
	return nil, nil
}

// isOutdatedBy reports whether the limit has changed since a sighting, or its bucket has been reset.
func (s *sighting) isOutdatedBy(current *sighting, passed shareSet) bool {
	if s.amount != current.amount || s.shares != current.shares {
		return true
	}
	// Only a fixed window tells of a reset by its level, since any other falls by itself.
	later := *s
	later.reading = current.reading
	return s.window != 0 && s.window == current.window && passed&^later.reaches(0) != 0
}

// mark names one of a sighting's thresholds in the store.
func (s *sighting) mark(bucket string, index int) *marks.Threshold {
	mark := &marks.Threshold{
		Bucket: bucket,
		Amount: int64(s.amount),
		Share:  int64(s.shares[index]),
		Window: s.window,
		Lasts:  s.period(),
		Lease:  sendLease,
	}
	if s.window != 0 {
		// The key ends with the window, so the mark need only outlast it. A calendar's may be long.
		mark.Lasts = 2*s.period() + time.Minute
	}
	return mark
}

// post sends one threshold, unless another replica is first.
func (t *Thresholds) post(w *watch, s *sighting, index int, about *subject, used config.Amount) error {
	outbox := t.notifier.outbox
	if !outbox.hasRoom(w.source) {
		return errOutboxFull
	}
	mark := s.mark(w.bucket, index)
	passing, err := t.notifier.marks.ClaimThreshold(mark)
	if err != nil {
		w.mayHold |= 1 << index
		return err
	}
	// If a claim may have landed unseen, a second post under the same id is better than none.
	isOurs := !passing.IsTaken || (w.mayHold.has(index) && !passing.IsSent)
	w.mayHold &^= 1 << index
	t.watches.notePosted(w, s, index, t.now(), passing.Left)
	if !isOurs {
		return nil
	}

	n := s.notice(index, about, used)
	// Any replica that takes the post over gives it the same id.
	digest := sha256.Sum256(fmt.Appendf(nil, "%q %d %d %d", mark.Bucket, mark.Amount, mark.Share, passing.At))
	n.ID = fmt.Sprintf("%s%x", idPrefix, digest[:16])
	n.Time = time.UnixMicro(passing.At).UTC()
	body, _ := json.Marshal(n) // It holds nothing that JSON cannot.
	outbox.add(&post{source: w.source, id: n.ID, body: body, done: func(delivered bool) {
		switch {
		case delivered:
			// If this fails, the post is repeated under its id once the lease is over.
			_ = t.notifier.marks.NoteThresholdSent(mark)
		case outbox.isStopping():
			t.notifier.marks.ReleaseThreshold(mark)
		}
	}})
	return nil
}

func (s *sighting) notice(index int, about *subject, used config.Amount) *thresholdNotice {
	n := &thresholdNotice{
		Type:      thresholdType,
		Domain:    about.domain,
		Rule:      about.rule,
		Consumer:  usertext.Printable(about.consumer),
		Group:     about.group,
		Holder:    about.holder,
		Plan:      about.plan,
		Limit:     about.limit,
		Meter:     about.meter,
		Threshold: s.shares[index],
		Used:      used,
		Amount:    s.amount,
		Period:    about.period,
		Entries:   about.shownEntries(),
	}
	if s.window != 0 {
		n.ResetsAt = time.Unix(s.window, 0).UTC()
	}
	if !s.passes(used, n.Threshold) {
		n.Reason = "no_room"
	}
	return n
}
