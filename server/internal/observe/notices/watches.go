package notices

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	// Once there are maxWatches, only a rule that has under sureWatches gets more.
	maxWatches  = 50_000
	sureWatches = 1000
	// maxSightings bounds those that wait to be judged for one bucket.
	maxSightings = 8
	// maxUnrecorded bounds the flights that wait to be recorded, as they do in an outage.
	maxUnrecorded = 100_000
	// doubtInterval is how often a bucket that hovers at a threshold makes a replica ask the store.
	doubtInterval = 5 * time.Second
)

// A watch is what a replica knows of one bucket that has reached a threshold.
type watch struct {
	bucket string
	source source

	// posted has the thresholds that some replica is known to have posted in a term. That is
	// trusted for a while, and says nothing of any period after lastsUntil.
	posted       shareSet
	term         term
	trustedUntil time.Time
	lastsUntil   time.Time
	doubtedAt    time.Time

	// sightings wait to be judged, oldest first.
	sightings []sighting
	// undecided, if not nil, reached a threshold that has not been posted. Its bucket is to be
	// read again.
	undecided *sighting
	// Nothing is done before notBefore, unless a new sighting comes. pause is the last such wait.
	notBefore time.Time
	pause     time.Duration

	// mayHold has the thresholds whose claims failed, and so may have landed. Only the judge uses it.
	mayHold shareSet
}

// known returns the thresholds of a sighting that need no post.
func (w *watch) known(s *sighting, now time.Time) shareSet {
	if w.term != s.term() || !now.Before(w.trustedUntil) {
		return 0
	}
	return w.posted
}

// watches is all that calls leave for the background. Only calls near a threshold take its lock.
type watches struct {
	overflowed func()
	warnFull   bounded.Sometimes
	hasFlights background.Signal

	mu       sync.Mutex
	byBucket map[string]*watch
	bySource map[source]int
	// busy has those with a sighting, or that are undecided.
	busy map[*watch]bool

	unrecorded      map[string]*flightBatch
	unrecordedCount int
}

// A flightBatch is the flights of one bucket that wait to be recorded.
type flightBatch struct {
	flights []flight
	now     int64 // the latest time on the store's clock
}

func (ws *watches) init(overflowed func()) {
	ws.overflowed = overflowed
	ws.hasFlights = background.NewSignal()
	ws.byBucket = map[string]*watch{}
	ws.bySource = map[source]int{}
	ws.busy = map[*watch]bool{}
	ws.unrecorded = map[string]*flightBatch{}
}

// see keeps a sighting that reaches a threshold, unless it can lead to no new post.
func (ws *watches) see(c *decision.Check, s *sighting, now time.Time, subjectOf func() string) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byBucket[string(c.Request.Key)]
	if w != nil && !w.needs(c, s, now) {
		return
	}
	s.seen = now
	s.subject = subjectOf()
	if w == nil {
		w = ws.start(string(c.Request.Key), s.subject)
	}
	if w == nil {
		return
	}
	if len(w.sightings) == maxSightings {
		w.sightings = w.sightings[:maxSightings-1]
	}
	w.sightings = append(w.sightings, *s)
	w.notBefore = time.Time{}
	w.pause = 0
	ws.busy[w] = true
}

// needs reports whether a sighting is news.
func (w *watch) needs(c *decision.Check, s *sighting, now time.Time) bool {
	reached := s.reaches(0)
	// A threshold that is posted, and yet is passed by this very call, may have been reset through
	// another replica.
	if w.known(s, now)&crossedBy(c, s) != 0 {
		if now.Sub(w.doubtedAt) >= doubtInterval {
			w.doubtedAt = now
			w.trustedUntil = now
		} else if soon := w.doubtedAt.Add(doubtInterval); soon.Before(w.trustedUntil) {
			w.trustedUntil = soon
		}
	}
	if reached&^w.known(s, now) == 0 {
		return false
	}
	if len(w.sightings) == 0 || (s.settles && c.Correction != nil) {
		return true
	}
	// The first call to pass a threshold is the one to tell of.
	last := &w.sightings[len(w.sightings)-1]
	return last.term() != s.term() || reached&^last.reaches(0) != 0
}

// crossedBy returns the thresholds that a check's own charge took the level past.
func crossedBy(c *decision.Check, s *sighting) shareSet {
	if c.Request.Op != backend.Take || ((c.Result.Denied || c.InSpentGroup) && !c.Request.Always) {
		return 0
	}
	before := s.shares.passedBy(&s.gauge, s.usage(s.reading.Used, s.worth(c.Request.Cost)))
	return s.reaches(0) &^ before
}

// start returns a new watch, or nil if there is no room. The lock must be held.
func (ws *watches) start(bucket, encodedSubject string) *watch {
	subject, ok := readSubject(encodedSubject)
	if !ok {
		return nil
	}
	from := subject.source()
	count := ws.bySource[from]
	// A receipt can name any rule, so there is a bound on those that are sure of room too.
	if len(ws.byBucket) >= 2*maxWatches || (len(ws.byBucket) >= maxWatches && count >= sureWatches) {
		ws.overflowed()
		return nil
	}
	w := &watch{bucket: bucket, source: from}
	ws.byBucket[bucket] = w
	ws.bySource[from]++
	return w
}

// drop ends a watch. The lock must be held.
func (ws *watches) drop(w *watch) {
	delete(ws.byBucket, w.bucket)
	delete(ws.busy, w)
	ws.bySource[w.source]--
	if ws.bySource[w.source] == 0 {
		delete(ws.bySource, w.source)
	}
}

func (ws *watches) forget(bucket string) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w := ws.byBucket[bucket]; w != nil {
		ws.drop(w)
	}
	if batch := ws.unrecorded[bucket]; batch != nil {
		ws.unrecordedCount -= len(batch.flights)
		delete(ws.unrecorded, bucket)
	}
}

// sweep drops the watches that have nothing to do, and know nothing that is still trusted.
func (ws *watches) sweep(now time.Time) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.byBucket {
		if !ws.busy[w] && !now.Before(w.trustedUntil) {
			ws.drop(w)
		}
	}
}

// hasPostedAll reports whether nothing can be posted for a bucket while a call that starts now is in flight.
func (ws *watches) hasPostedAll(bucket []byte, s *sighting, now time.Time) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byBucket[string(bucket)]
	if w == nil || w.known(s, now) != s.shares.all() {
		return false
	}
	// A fixed window starts its next period empty. Any other bucket still holds the estimate.
	return s.window != 0 || w.lastsUntil.After(now.Add(flightLease))
}

// knownOf is watch.known for the judge.
func (ws *watches) knownOf(w *watch, s *sighting, now time.Time) shareSet {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return w.known(s, now)
}

// notePosted records that a threshold needs no post for some time.
func (ws *watches) notePosted(w *watch, s *sighting, index int, now time.Time, left time.Duration) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	end := now.Add(left)
	if w.known(s, now) == 0 {
		w.term = s.term()
		w.posted = 0
		w.trustedUntil = now.Add(trustFor)
		w.lastsUntil = end
	}
	w.posted |= 1 << index
	if end.Before(w.lastsUntil) {
		w.lastsUntil = end
	}
	if end.Before(w.trustedUntil) {
		w.trustedUntil = end
	}
}

func (ws *watches) hasWork() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return len(ws.busy) > 0
}

// due returns the watches to work on, in an order in which rules take turns.
func (ws *watches) due(now time.Time) (due []*watch) {
	// A round is kept short, so that a rule's new sighting never waits long for another's backlog.
	const mostOfOneSource = 1000
	bySource := map[source][]*watch{}
	ws.mu.Lock()
	for w := range ws.busy {
		isRipe := len(w.sightings) == 0 || now.Sub(w.sightings[0].seen) >= judgeAfter
		if isRipe && !now.Before(w.notBefore) && len(bySource[w.source]) < mostOfOneSource {
			bySource[w.source] = append(bySource[w.source], w)
		}
	}
	ws.mu.Unlock()

	lists := slices.Collect(maps.Values(bySource))
	for turn := 0; len(lists) > 0; turn++ {
		for _, list := range lists {
			due = append(due, list[turn])
		}
		lists = slices.DeleteFunc(lists, func(list []*watch) bool { return len(list) == turn+1 })
	}
	return due
}

// addFlight queues a flight's start or its end. now is on the store's clock.
func (ws *watches) addFlight(bucket []byte, f flight, now int64) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	batch := ws.unrecorded[string(bucket)]
	isFull := batch != nil && len(batch.flights) >= maxFlights
	if isFull || ws.unrecordedCount >= maxUnrecorded {
		ws.overflowed()
		return
	}
	if batch == nil {
		batch = new(flightBatch)
		ws.unrecorded[string(bucket)] = batch
	}
	batch.flights = append(batch.flights, f)
	batch.now = max(batch.now, now)
	ws.unrecordedCount++
	ws.hasFlights.Send()
}

// takeFlights hands over all that wait to be recorded.
func (ws *watches) takeFlights() map[string]*flightBatch {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	batches := ws.unrecorded
	ws.unrecorded = map[string]*flightBatch{}
	ws.unrecordedCount = 0
	return batches
}

// The methods below move a watch from one step to the next. A watch that a reset has dropped
// meanwhile stays dropped.

// next takes the oldest sighting that is ripe. If there are none at all, it returns the one that is
// undecided, once its pause is over.
func (ws *watches) next(w *watch, now time.Time) (s *sighting, isFresh bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	switch {
	case !ws.busy[w] || now.Before(w.notBefore):
		return nil, false
	case len(w.sightings) == 0:
		return w.undecided, false
	case now.Sub(w.sightings[0].seen) < judgeAfter:
		return nil, false
	}
	s = new(w.sightings[0])
	w.sightings = slices.Delete(w.sightings, 0, 1)
	return s, true
}

// add queues a sighting that the judge has made itself.
func (ws *watches) add(w *watch, s *sighting) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if len(w.sightings) < maxSightings {
		w.sightings = append(w.sightings, *s)
	}
}

// putBack has a sighting judged again after a pause.
func (ws *watches) putBack(w *watch, s *sighting, now time.Time) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w.sightings = slices.Insert(w.sightings[:min(len(w.sightings), maxSightings-1)], 0, *s)
	w.rest(now)
}

// leave ends a step. If undecided is not nil, its bucket is read again after a pause.
func (ws *watches) leave(w *watch, undecided *sighting, now time.Time) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w.undecided = undecided
	switch {
	case len(w.sightings) > 0:
	case undecided != nil:
		w.rest(now)
	default:
		w.pause = 0
		w.sightings = nil
		delete(ws.busy, w)
	}
}

func (w *watch) rest(now time.Time) {
	w.pause = min(max(2*w.pause, firstPause), longestPause)
	w.notBefore = now.Add(w.pause)
}
