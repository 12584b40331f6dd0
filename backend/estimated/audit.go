package estimated

import (
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// Each round checks that the board still holds what this replica gave it. A marker
// shows at once that everything is lost. One bucket, a new one each time, shows
// sooner or later that a part is, such as a shard.
const (
	markerKey      = "{marker}" // and then the replica's id
	markerVersion  = 1
	markerLifetime = int64(time.Minute / time.Microsecond)
	// A round looks at this many counters for one that can be checked.
	auditSample = 16
	// After a loss, no bucket is checked for this many intervals. A board that is short of
	// memory keeps losing keys, and must not be flooded.
	auditPauseIntervals = 50
)

// audits is what the store keeps from one round's checks to the next.
type audits struct {
	markedUntil int64 // on the board's clock; 0 if there is no marker
	lostAt      int64 // when a loss was last found
}

// An audit is a round's checks. Its posts read the marker, then perhaps renew it,
// and then perhaps read a bucket.
type audit struct {
	first      int         // the index of its first post in the round
	marksUntil int64       // when the renewed marker lapses; 0 if it is not renewed
	expected   reportTimes // of this replica's report in that bucket; zero if none is read
}

// reportTimes are what is needed to recognise a report again, on the board's clock.
type reportTimes struct {
	at     int64
	lapses int64
}

func timesOf(r countReport) reportTimes {
	return reportTimes{at: r.time(reportedAt), lapses: r.time(lapsesAt)}
}

func (s *Store) addAudit(r *round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	r.audit.first = len(r.posts)
	s.addMarkerCheck(r, now)

	isRepairing := len(s.lost) > 0
	isPaused := now-s.audits.lostAt < auditPauseIntervals*s.interval
	if !isRepairing && !isPaused {
		s.addBucketCheck(r, now)
	}
}

// addMarkerCheck reads the marker in a post of its own, since renewing it would hide its loss.
func (s *Store) addMarkerCheck(r *round, now int64) {
	key := markerKey + strconv.FormatUint(uint64(s.id), 10)
	r.posts = append(r.posts, backend.Post{Key: key})

	until := now + s.offset + markerLifetime
	pastHalfItsLife := s.audits.markedUntil < until-markerLifetime/2
	if pastHalfItsLife {
		note := append(appendDouble(nil, float64(until)), markerVersion)
		r.audit.marksUntil = until
		r.posts = append(r.posts, backend.Post{Key: key, Note: string(note), KeepUntil: until})
	}
}

// addBucketCheck picks a bucket whose report should be on the board. One that was reported
// lately would prove little, since posting repairs it.
func (s *Store) addBucketCheck(r *round, now int64) {
	seen := 0
	for c := range s.counters.shuffled() {
		last := c.lastExchange()
		if last.posted.lapses > now+s.offset && now-last.measuredAt >= s.extrapolationLimit() {
			r.audit.expected = last.posted
			r.posts = append(r.posts, backend.Post{Key: string(c.key())})
			return
		}
		seen++
		if seen == auditSample {
			return
		}
	}
}

func (s *Store) readAudit(r *round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	posts := r.posts[r.audit.first:]

	// Nil notes are a failure to read, and only empty ones show that a key is gone.
	marker := posts[0].Notes
	markerLost := marker != nil && len(marker) == 0 && s.audits.markedUntil != 0
	if markerLost {
		s.audits.markedUntil = 0
	}
	if r.audit.marksUntil != 0 && posts[1].Notes != nil {
		s.audits.markedUntil = r.audit.marksUntil
	}

	if markerLost || s.lacksOwnReport(posts[len(posts)-1].Notes, r.audit.expected, now) {
		s.audits.lostAt = now
		s.postAllAgain(now)
	}
	// A repair takes many exchanges, which follow one another as fast as they may.
	if len(s.lost) > 0 {
		s.bringForward()
	}
}

// lacksOwnReport reports whether a bucket's notes prove that an expected report is lost.
func (s *Store) lacksOwnReport(notes []string, expected reportTimes, now int64) bool {
	// A report that is about to lapse may rightly be gone. If no bucket was read, the times
	// are zero and it returns here too.
	if notes == nil || expected.lapses <= now+s.offset+s.interval {
		return false
	}
	return !slices.ContainsFunc(notes, func(note string) bool {
		r := countReport(note)
		return r.valid() && s.isOwn(r) && r.time(reportedAt) >= expected.at
	})
}

// postAllAgain queues each counter that had a report on the board, or knows of a peer's
// that it may have to pass on.
func (s *Store) postAllAgain(now int64) {
	for c := range s.counters.shuffled() {
		last := c.lastExchange()
		sh := c.sharing()
		knowsPeers := sh != nil && len(sh.peers) > 0
		if last.posted.lapses > now+s.offset || knowsPeers {
			// The key's lifetime has been lost with it.
			last.keptUntil = 0
			c.setLastExchange(last)
			s.enqueue(c, again)
		}
	}
}
