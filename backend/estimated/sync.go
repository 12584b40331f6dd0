package estimated

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// A key is kept this much longer than need be, to save renewing it each time.
	keepAhead = int64(5 * time.Second / time.Microsecond)
	// The board's clock is trusted for this many times the extrapolation limit after it was read.
	clockTrust = 10
)

// SetInterval sets how often reports are exchanged, or with 0, that no rule is
// estimated and so there are no broadcasts to fetch.
func (s *Store) SetInterval(interval time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inUse = interval > 0
	if s.inUse {
		s.interval = interval.Microseconds()
		// Run may be waiting out a longer interval.
		s.bringForward()
	}
}

// Run exchanges reports at each interval, and frees idle buckets, until ctx ends. Before
// it returns, it posts all that it has not reported yet, for up to five seconds.
func (s *Store) Run(ctx context.Context) {
	for ctx.Err() == nil {
		// The timers start first, so the exchange's own time is a part of the interval.
		s.mu.Lock()
		soonest := time.After(microseconds(s.forecastLifetime()))
		due := time.After(microseconds(s.interval))
		s.mu.Unlock()

		s.sweep()
		err := s.exchange(ctx, nil)
		if err != nil && ctx.Err() == nil {
			s.Failed(err)
		}
		select {
		case <-ctx.Done():
		case <-due:
		case <-s.hurry:
			// However often calls ask, exchanges stay a quarter of an interval apart.
			<-soonest
		}
	}
	s.handOver(context.WithoutCancel(ctx))
}

// exchange posts the reports that are due, and those of some further buckets. It takes two
// rounds if it must first read the board's clock.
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
		s.finish(r, boardTime, err)
		if err != nil || !r.clockOnly {
			return err
		}
	}
}

// A round is one trip to the board.
type round struct {
	began     int64
	posts     []backend.Post // the broadcasts', then one for each counter, and then the audit's
	counters  []ref
	audit     audit
	clockOnly bool // the board's time is not known, so no report can be dated yet
}

// begin prepares a round, or returns nil if there is no need for one.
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

// choose starts a round with its first post, and returns the counters to report in it.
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

	if s.heardAt == 0 || now-s.heardAt > clockTrust*s.extrapolationLimit() {
		// While the board is away nothing is taken from the queue, so the counters that have
		// been evicted are removed here, or it would grow without bound.
		s.prompt = slices.DeleteFunc(s.prompt, s.counters.lacks)
		return &round{posts: []backend.Post{{Key: broadcastKey}}, clockOnly: true}, nil
	}
	broadcast := backend.Post{
		Key:       broadcastKey,
		Note:      s.broadcasts.note(now, s.offset),
		KeepUntil: now + s.offset + broadcastLifetime,
	}
	return &round{posts: []backend.Post{broadcast}}, s.takeDue()
}

// addReport adds a counter's post to a round, unless it has been dropped since it was chosen.
func (s *Store) addReport(r *round, chosen ref) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, held := s.counters.follow(chosen)
	if !held {
		return
	}
	now := s.now()
	s.dropEntries(c, now)
	own := s.makeReport(c, now)
	post := backend.Post{Key: string(c.key()), Note: joinNote(own, c.sharing().relayed)}
	if own.time(lapsesAt) > c.lastExchange().keptUntil {
		post.KeepUntil = own.time(lapsesAt) + keepAhead
	}
	r.counters = append(r.counters, chosen)
	r.posts = append(r.posts, post)
}

// finish takes in the board's reply to a round.
func (s *Store) finish(r *round, boardTime int64, err error) {
	s.mu.Lock()
	s.lookups.failing = err != nil
	if err == nil {
		s.setClock(boardTime, r.began)
		s.replicas = float64(s.Replicas())
		s.readBroadcasts(r.posts[0].Notes)
	}
	s.mu.Unlock()

	// This is done after an error too, to queue the counters again.
	counterPosts := r.posts[1:]
	for i, reported := range r.counters {
		s.readReply(reported, &counterPosts[i])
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
		// Its part of the board failed. A report holds the whole count, so the next makes up for it.
		s.enqueue(c, promptly)
		return
	}
	last := c.lastExchange()
	last.keptUntil = max(last.keptUntil, post.KeepUntil)
	last.posted = timesOf(countReport(post.Note))
	c.setLastExchange(last)
	s.takeInNotes(c, post.Notes, s.now())
}

// setClock moves the offset only as far as it must for the board's time to fall
// within the round trip, so that a slow reply does not disturb it.
func (s *Store) setClock(boardTime, began int64) {
	now := s.now()
	if s.heardAt == 0 {
		// The first guess is that the board read its clock halfway through.
		s.offset = boardTime - (began+now)/2
	}
	least := boardTime - now
	most := boardTime - began
	s.offset = min(max(s.offset, least), most)
	s.heardAt = now
}
