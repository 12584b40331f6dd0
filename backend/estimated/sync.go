package estimated

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// A bucket is quiet until this replica has admitted this much of its share
	// without reporting. Quiet buckets wait their turn, a few at each exchange,
	// so that many lightly used keys cost little.
	quietPart      = 0.005
	quietPerSync   = 32
	maxQuietQueue  = 16384
	maxKeysPerSync = 8192
	lostPerSync    = 2048
	// A key is kept this much longer than need be, to save renewing it each time.
	keepAhead = int64(5 * time.Second / time.Microsecond)
)

type queue uint8

const (
	unqueued queue = iota
	eventually
	again // after the board has lost it
	promptly
)

// queues hold the counters to report. One that has moved up is also left where it was.
type queues struct{ prompt, lost, quiet []ref }

// touch puts a bucket that a call has used in line for an exchange.
func (s *Store) touch(c counter, limit float64, denied bool, now int64) {
	if s.Board == nil {
		return
	}
	c.unposted = true
	awake := s.isReporting(c, now)
	switch {
	case !awake && c.unreported >= quietPart*limit/s.replicas:
		// It is spending blind, perhaps room that is gone.
		s.reportSoon(c)
	case awake && s.outgrown(c, now):
		s.reportSoon(c)
	case s.replicas > 1 && (c.unreported < -plenty*limit || !awake && c.refunded > plenty*limit):
		// It holds room that it is not using.
		s.reportSoon(c)
	case awake || denied || c.refunded >= quietPart*limit/s.replicas || c.hasLoose():
		s.enqueue(c, promptly)
	case len(s.quiet) < maxQuietQueue:
		s.enqueue(c, eventually)
	}
}

func (s *Store) reportSoon(c counter) {
	s.enqueue(c, promptly)
	s.bringForward()
}

func (s *Store) bringForward() {
	select {
	case s.hurry <- struct{}{}:
	default:
	}
}

func (s *Store) enqueue(c counter, in queue) {
	if c.queued >= in {
		return
	}
	switch c.queued = in; in {
	case promptly:
		s.prompt = append(s.prompt, c.ref)
	case again:
		s.lost = append(s.lost, c.ref)
	default:
		s.quiet = append(s.quiet, c.ref)
	}
}

// SetInterval sets how often reports are exchanged, or with 0, that no rule is
// estimated and so there are no broadcasts to fetch.
func (s *Store) SetInterval(interval time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inUse = interval > 0; s.inUse {
		s.interval = interval.Microseconds()
		s.bringForward()
	}
}

// Run exchanges reports at each interval, and frees idle buckets, until ctx ends.
func (s *Store) Run(ctx context.Context) {
	for ctx.Err() == nil {
		s.mu.Lock()
		soonest, due := time.After(microseconds(s.forecastLifetime())), time.After(microseconds(s.interval))
		s.mu.Unlock()
		s.sweep()
		if err := s.exchange(ctx, nil); err != nil && ctx.Err() == nil {
			s.Failed(err)
		}
		select {
		case <-ctx.Done():
		case <-due:
		case <-s.hurry:
			<-soonest
		}
	}
	s.handOver(context.WithoutCancel(ctx))
}

// exchange posts the reports that are due, and those of some further buckets.
func (s *Store) exchange(ctx context.Context, also []backend.Request) error {
	if s.Board == nil {
		return nil
	}
	s.exchanging.Lock()
	defer s.exchanging.Unlock()
	for {
		r := s.begin(also)
		if r == nil {
			return nil
		}
		boardTime, err := s.Board.Exchange(ctx, r.posts)
		if s.finish(r, boardTime, err); err != nil || !r.clockOnly {
			return err
		}
	}
}

// A round is one exchange. Its posts are the broadcasts, the counters', and then the audit's.
type round struct {
	began     int64
	posts     []backend.Post
	counters  []ref
	audit     audit
	clockOnly bool // the board's time is not known, so nothing can be stamped yet
}

func (s *Store) begin(also []backend.Request) *round {
	r, due := s.choose(also)
	if r == nil {
		return nil
	}
	// Calls get the lock between one report and the next.
	for _, chosen := range due {
		s.addReport(r, chosen)
	}
	if !r.clockOnly {
		s.addAudit(r)
	}
	r.began = s.now()
	return r
}

// addReport passes over a counter that has been dropped since it was chosen.
func (s *Store) addReport(r *round, chosen ref) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, held := s.counters.follow(chosen)
	if !held {
		return
	}
	now := s.now()
	s.dropEntries(c, now)
	note := s.report(c, now)
	post := backend.Post{Key: string(c.key()), Note: joinNote(note, c.sharing().relayed)}
	if note.time(lapsesAt) > c.standing().keptUntil {
		post.KeepUntil = note.time(lapsesAt) + keepAhead
	}
	r.counters, r.posts = append(r.counters, chosen), append(r.posts, post)
}

func (s *Store) choose(also []backend.Request) (r *round, due []ref) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	for i := range also {
		s.enqueue(s.counterOf(&also[i], now), promptly)
	}
	if !s.inUse && len(s.prompt)+len(s.lost)+len(s.quiet) == 0 {
		return nil, nil
	}
	if s.heardAt == 0 || now-s.heardAt > 10*s.extrapolationLimit() {
		s.prompt = slices.DeleteFunc(s.prompt, s.counters.lacks)
		return &round{posts: []backend.Post{{Key: broadcastKey}}, clockOnly: true}, nil
	}
	r = &round{posts: []backend.Post{{Key: broadcastKey, Note: s.broadcasts.note(now, s.offset), KeepUntil: now + s.offset + broadcastLifetime}}}
	take := func(from *[]ref, in queue, most int) {
		for ; len(*from) > 0 && most > 0; *from = (*from)[1:] {
			if c, held := s.counters.follow((*from)[0]); held && c.queued == in {
				c.queued, due, most = unqueued, append(due, c.ref), most-1
			}
		}
	}
	take(&s.prompt, promptly, maxKeysPerSync)
	take(&s.lost, again, lostPerSync)
	take(&s.quiet, eventually, quietPerSync)
	return r, due
}

func (s *Store) finish(r *round, boardTime int64, err error) {
	s.mu.Lock()
	if s.lookups.failing = err != nil; err == nil {
		s.setClock(boardTime, r.began)
		s.replicas = float64(s.Replicas())
		s.readBroadcasts(r.posts[0].Notes)
	}
	s.mu.Unlock()
	for i, reported := range r.counters {
		s.readReply(reported, &r.posts[i+1])
	}
	if err == nil && !r.clockOnly {
		s.readAudit(r)
	}
}

func (s *Store) readReply(reported ref, post *backend.Post) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, held := s.counters.follow(reported)
	if !held {
		return
	}
	if post.Notes == nil {
		s.enqueue(c, promptly)
		return
	}
	st := c.standing()
	st.keptUntil, st.posted = max(st.keptUntil, post.KeepUntil), stampOf(report(post.Note))
	c.setStanding(st)
	s.hear(c, post.Notes, s.now())
}

// setClock moves the offset only as far as it must for the board's time to fall
// within the round trip, so that a slow reply does not disturb it.
func (s *Store) setClock(boardTime, began int64) {
	now := s.now()
	if s.heardAt == 0 {
		s.offset = boardTime - (began+now)/2
	}
	s.offset, s.heardAt = min(max(s.offset, boardTime-now), boardTime-began), now
}
