package policy

import (
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
)

const (
	// loadPage is how many records are read at once. Redis decides no call while it reads them.
	loadPage = 500
	// loadPause follows each load, so that a long import or an outage does not cause one after another.
	loadPause = time.Second

	// maxLoadedBytes ends a load early if records are large. It counts their keys, and those
	// values that no other record shares.
	maxLoadedBytes = 32 << 20
	// decodedSize is about how many times as much memory a record takes as its stored value.
	decodedSize = 8
)

// A load is one pass over the table, which caches its records before any call asks for them.
// The table is read without the turn, so that a call's own fetch never waits for a page.
type load struct {
	generation int64
	started    time.Time
	bytes      int
	// leftOut is set once there has been no room for a record.
	leftOut bool
}

// HoldsAll reports whether every record of the table is cached, so that an id which the
// cache lacks is known to have none.
func (s *Store) HoldsAll() bool { return s.completeIn.Load() == s.generation.Load() }

// AwaitLoad waits until the records have been loaded, or as many as fit, or the table has failed.
// It also returns when ctx ends, and at once unless Options.InUse holds. Run must be running.
func (s *Store) AwaitLoad(ctx context.Context) {
	if !s.isInUse() {
		return
	}
	s.wakeLoader.Send()
	select {
	case <-s.triedToLoad:
	case <-ctx.Done():
	}
}

func (c *cache) isInUse() bool { return c.InUse != nil && c.InUse() }

// keepLoaded loads the table when any record may have changed, and once in each lifetime in
// case a change was missed. In between, it fetches the records that are known to have changed.
func (s *Store) keepLoaded(ctx context.Context) {
	var last *load // that ran to its end
	var notBefore time.Time
	work := func(ctx context.Context) {
		isCurrent := last != nil && last.generation == s.generation.Load() && s.Now().Sub(last.started) < lifetime
		if s.isInUse() && !isCurrent && !time.Now().Before(notBefore) {
			last = s.loadTable(ctx)
			// The pause spares the table, so it is in real time even if a test has set the clock.
			notBefore = time.Now().Add(loadPause)
			s.endFirstLoad()
		}
		s.fetchChanged(ctx)
	}
	background.Loop{Period: pollInterval, Wake: s.wakeLoader, Work: work}.Run(ctx)
}

// loadTable returns nil if the load failed, or was overtaken by changes that nobody can list.
func (s *Store) loadTable(ctx context.Context) *load {
	l := s.beginLoad(ctx)
	if l == nil {
		return nil
	}
	defer s.stopNotingChanges()
	evictions := s.evictions.Load()

	// Groups come first, since each may bear on many consumers.
	for _, kind := range []Kind{Group, Consumer} {
		if !s.loadKind(ctx, l, kind) {
			return nil
		}
	}

	s.turn.Lock()
	defer s.turn.Unlock()
	s.listUnseen(l)
	if !l.leftOut {
		s.completeIn.Store(l.generation)
	}
	// An eviction does not take the turn, so this is asked after the cache is marked complete.
	if s.evictions.Load() != evictions {
		s.completeIn.Store(0)
	}
	return l
}

func (s *Store) beginLoad(ctx context.Context) *load {
	s.turn.Lock()
	defer s.turn.Unlock()
	if s.failing.Load() {
		return nil // the regular poll finds out when the table is back
	}
	// The cursor must be older than anything cached, or a change in between would be missed.
	if err := s.poll(ctx); err != nil {
		s.failing.Store(true)
		return nil
	}
	s.changedSincePage = map[Key]struct{}{}
	return &load{generation: s.generation.Load(), started: s.Now()}
}

func (c *cache) stopNotingChanges() {
	c.turn.Lock()
	defer c.turn.Unlock()
	c.changedSincePage = nil
}

// loadKind caches the records of one kind for as long as there is room, and reports whether
// the load may go on.
func (s *Store) loadKind(ctx context.Context, l *load, kind Kind) bool {
	from := string(rune(kind))
	// No UTF-8 holds 0xFF, so this is past every key of the kind.
	end := from + "\xff"
	for !l.leftOut {
		rows, err := s.table.List(ctx, from, end, loadPage)
		if ctx.Err() != nil {
			return false
		}
		if err != nil {
			s.Failed()
			return false
		}
		if !s.cachePage(l, rows) {
			return false
		}
		if len(rows) < loadPage {
			break
		}
		// Adding a zero byte gives the very next key.
		from = rows[len(rows)-1].Key + "\x00"
	}
	return true
}

// cachePage reports false if the rows may be out of date.
func (s *Store) cachePage(l *load, rows []backend.Row) bool {
	s.turn.Lock()
	defer s.turn.Unlock()
	if s.generation.Load() != l.generation {
		return false
	}
	defer clear(s.changedSincePage)
	for _, row := range rows {
		key := decodeKey(row.Key)
		_, hasChanged := s.changedSincePage[key]
		// A row has no value if it was deleted while the page was read.
		if hasChanged || row.Value == nil {
			continue
		}
		l.bytes += len(row.Key)
		if !s.alike.holds(row.Value) {
			l.bytes += decodedSize * len(row.Value)
		}
		_, isCached := s.known.GetEntryQuietly(key)
		fits := s.hasRoom() && l.bytes <= maxLoadedBytes
		if !isCached && !fits {
			l.leftOut = true
			s.completeIn.Store(0)
			s.Overflowed()
			break
		}
		s.remember(key, s.decode(row.Value))
	}
	return true
}

// hasRoom reports whether a record can be cached without evicting one that calls may be using.
func (c *cache) hasRoom() bool { return c.known.EstimatedSize() < c.mostKnown }

// listUnseen has the cached records fetched that a load did not come across. They have been
// deleted or lost, which only a fetch tells apart. The caller holds turn.
func (c *cache) listUnseen(l *load) {
	renewed := l.started.Add(lifetime).Unix()
	for key, entry := range c.known.All() {
		if entry.generation != l.generation || entry.expires < renewed {
			c.noteChanged(key)
		}
	}
}

// fetchChanged fetches changed records without waiting for a call to miss, a page at a time.
func (s *Store) fetchChanged(ctx context.Context) {
	for s.hasChanged.Load() {
		f := s.requestChanged()
		if f == nil {
			return
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return
		}
	}
}

// requestChanged returns the fetch that will get some changed records, or nil if none is due.
func (c *cache) requestChanged() (last *fetch) {
	c.turn.Lock()
	defer c.turn.Unlock()
	if c.failing.Load() {
		return nil
	}
	requested := 0
	for key := range c.changed {
		last = c.request(key)
		requested++
		if last == nil || requested == loadPage {
			break
		}
	}
	if requested == 0 {
		// A map never gives back its memory, and this one may have held every key.
		c.changed = map[Key]struct{}{}
		c.hasChanged.Store(false)
	}
	return last
}
