package estimated

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// Each round checks that the board still holds what this replica gave it. A marker
// shows at once that everything is lost. One bucket, a new one each time, shows
// sooner or later that a part is, such as a shard.
const (
	markerKey      = "{marker}"
	markerVersion  = 1
	markerLifetime = int64(time.Minute / time.Microsecond)
	auditSample    = 16
	// A board that is short of memory keeps losing keys, and must not be flooded.
	auditPauseIntervals = 50
)

type audits struct {
	markedUntil int64 // on the board's clock; 0 if there is no marker
	lostAt      int64
}

// An audit is a round's checks. Its posts read the marker, then perhaps renew it,
// and then perhaps read a bucket.
type audit struct {
	first      int
	marksUntil int64
	expected   stamp // of the bucket
}

// A stamp holds a report's times.
type stamp struct{ at, lapses int64 }

func stampOf(r report) stamp { return stamp{r.time(reportedAt), r.time(lapsesAt)} }

func (s *Store) addAudit(r *round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, key := s.now(), markerKey+strconv.FormatUint(uint64(s.id), 10)
	r.audit.first, r.posts = len(r.posts), append(r.posts, backend.Post{Key: key})
	if until := now + s.offset + markerLifetime; s.audits.markedUntil < until-markerLifetime/2 {
		note := append(binary.LittleEndian.AppendUint64(nil, math.Float64bits(float64(until))), markerVersion)
		r.audit.marksUntil, r.posts = until, append(r.posts, backend.Post{Key: key, Note: string(note), KeepUntil: until})
	}
	if len(s.lost) > 0 || now-s.audits.lostAt < auditPauseIntervals*s.interval {
		return
	}
	seen := 0
	for c := range s.counters.shuffled() {
		if st := c.standing(); st.posted.lapses > now+s.offset && now-st.measuredAt >= s.extrapolationLimit() {
			r.audit.expected, r.posts = st.posted, append(r.posts, backend.Post{Key: string(c.key())})
			return
		}
		if seen++; seen == auditSample {
			return
		}
	}
}

func (s *Store) readAudit(r *round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	posts, now := r.posts[r.audit.first:], s.now()
	lost := posts[0].Notes != nil && len(posts[0].Notes) == 0 && s.audits.markedUntil != 0
	if lost {
		s.audits.markedUntil = 0
	}
	if r.audit.marksUntil != 0 && posts[1].Notes != nil {
		s.audits.markedUntil = r.audit.marksUntil
	}
	if notes, expected := posts[len(posts)-1].Notes, r.audit.expected; notes != nil && expected.lapses > now+s.offset+s.interval {
		lost = lost || !slices.ContainsFunc(notes, func(note string) bool {
			own := report(note)
			return own.valid() && own.get(reporter) == float64(s.id) && own.time(reportedAt) >= expected.at
		})
	}
	if lost {
		s.audits.lostAt = now
		s.postAllAgain(now)
	}
	if len(s.lost) > 0 {
		s.bringForward()
	}
}

func (s *Store) postAllAgain(now int64) {
	for c := range s.counters.shuffled() {
		if st, sh := c.standing(), c.sharing(); st.posted.lapses > now+s.offset || sh != nil && len(sh.peers) > 0 {
			st.keptUntil = 0
			c.setStanding(st)
			s.enqueue(c, again)
		}
	}
}
