package policy

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	// Unknown ids have their own, smaller cache, so a flood of them evicts no one.
	maxKnown, maxUnknown = 250_000, 50_000
	maxFetch             = 4096

	// Changes invalidate entries; this is in case one is missed.
	lifetime     = 5 * time.Minute
	pollInterval = 200 * time.Millisecond
)

// Options are what a Store needs besides its table.
type Options struct {
	Now func() time.Time
	// Failed is told of each fetch that fails, and Overflowed of each entry that
	// a bound turns away.
	Failed, Overflowed func()
	// Lost, if set, is told when a shared table's records vanish, and when that is over.
	// Meanwhile, cached records that the table lacks go on serving.
	Lost func(lost bool)
	// InUse, if set, says whether to watch for that even before a call needs a record.
	InUse func() bool
}

type cache struct {
	Options
	known, unknown *otter.Cache[Key, cached]
	generation     atomic.Int64 // entries of an earlier one may have changed
	failing        atomic.Bool

	// turn is held while fetching and while invalidating, so that a value read
	// before a change cannot be cached after it.
	turn   sync.Mutex
	cursor string
	lost   bool
	alike  alikeRecords

	mu            sync.Mutex
	next, current *fetch
	wake          chan struct{}
}

type cached struct {
	record     *Record
	generation int64
	expires    int64 // Unix seconds
	superseded bool  // it was written after a loss, so if it is gone it was deleted
}

// A fetch is the misses that arrive while the one before it is under way.
type fetch struct {
	records map[Key]*Record // read them once done is closed
	done    chan struct{}
	ok      bool
}

// New returns a store whose cache works while Run does.
func New(table backend.Table, options Options) *Store {
	s := &Store{table: table, cache: cache{
		Options: options, wake: make(chan struct{}, 1),
		known:   bounded.NewCache[Key, cached](maxKnown, options.Overflowed),
		unknown: bounded.NewCache[Key, cached](maxUnknown, options.Overflowed),
	}}
	s.generation.Store(1)
	return s
}

// Resolve fills in each entry's record from the cache, waiting up to patience for
// the misses. Failing that, an entry gets its last known record, or nil.
func (s *Store) Resolve(entries []Entry, patience time.Duration) {
	awaited := s.fillFromCache(entries)
	if len(awaited) == 0 {
		return
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for i, f := range awaited {
		select {
		case <-timeout.C:
			s.Failed()
			return
		case <-f.done:
			if f.ok {
				entries[i].Record = f.records[entries[i].Key]
			}
		}
	}
}

// TryResolve is Resolve for a caller that cannot wait. It reports false if Resolve would
// have waited, and the entries are then not to be relied on. The misses are fetched all the same.
func (s *Store) TryResolve(entries []Entry) (resolved bool) {
	return len(s.fillFromCache(entries)) == 0
}

// fillFromCache gives each entry its last known record. It returns the fetches that are
// worth waiting for, by the index of their entry.
func (s *Store) fillFromCache(entries []Entry) (awaited map[int]*fetch) {
	now := s.Now().Unix()
	for i := range entries {
		key := entries[i].Key
		entry, ok := s.known.GetIfPresent(key)
		if !ok {
			entry, _ = s.unknown.GetIfPresent(key)
		}
		entries[i].Record = entry.record
		valid := entry.generation == s.generation.Load()
		if valid && now < entry.expires || key.Validate() != nil {
			continue
		}
		// An entry that is merely old serves while it is fetched again.
		if f := s.request(key); f != nil && !valid && !s.failing.Load() {
			if awaited == nil {
				awaited = map[int]*fetch{}
			}
			awaited[i] = f
		}
	}
	return awaited
}

// request returns the fetch that will get a key, or nil if too many are waiting.
func (c *cache) request(key Key) *fetch {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range []*fetch{c.current, c.next} {
		if f == nil {
			continue
		}
		if _, asked := f.records[key]; asked {
			return f
		}
	}
	if c.next == nil {
		c.next = &fetch{records: map[Key]*Record{}, done: make(chan struct{})}
		c.wake <- struct{}{}
	}
	if len(c.next.records) == maxFetch {
		c.Overflowed()
		return nil
	}
	// Copied, so that the cache does not keep a whole call alive.
	c.next.records[Key{key.Kind, strings.Clone(key.Domain), strings.Clone(key.ID)}] = nil
	return c.next
}

// Run fetches misses and follows other replicas' changes until ctx ends.
func (s *Store) Run(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
			s.fetch(ctx)
		case <-ticker.C:
			s.turn.Lock()
			// Until something is cached or written there is nothing to invalidate or lose.
			if s.cursor != "" || s.failing.Load() || s.InUse != nil && s.InUse() {
				s.failing.Store(s.poll(ctx) != nil)
			}
			s.turn.Unlock()
		}
	}
}

func (s *Store) fetch(ctx context.Context) {
	s.turn.Lock()
	defer s.turn.Unlock()
	s.mu.Lock()
	f := s.next
	s.current, s.next = f, nil
	s.mu.Unlock()

	keys := slices.Collect(maps.Keys(f.records))
	records, err := s.read(ctx, keys)
	if s.failing.Store(err != nil); err != nil {
		s.Failed()
	}
	for i, record := range records {
		into, other := s.known, s.unknown
		if record == nil {
			into, other = other, into
		}
		into.Set(keys[i], cached{record: record, generation: s.generation.Load(), expires: s.Now().Add(lifetime).Unix()})
		other.Invalidate(keys[i])
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for i, record := range records {
		f.records[keys[i]] = record
	}
	s.current, f.ok = nil, err == nil
	close(f.done)
}

// read returns the records to cache: the table's, and the cache's own for any that it has lost.
func (s *Store) read(ctx context.Context, keys []Key) ([]*Record, error) {
	if s.cursor == "" {
		if err := s.poll(ctx); err != nil {
			return nil, err
		}
	}
	records, err := s.readTable(ctx, keys)
	if err == nil && !s.lost && s.cursor != "" && s.anyGone(keys, records) {
		// The table may have been lost since the last poll. This one may also pass changes
		// that came after the read, so the read is repeated.
		if err = s.poll(ctx); err == nil {
			records, err = s.readTable(ctx, keys)
		}
	}
	for i := 0; s.lost && err == nil && i < len(keys); i++ {
		if entry, _ := s.known.GetIfPresent(keys[i]); records[i] == nil && !entry.superseded {
			records[i] = entry.record
		}
	}
	if err != nil {
		return nil, err
	}
	return records, nil
}

// anyGone reports whether a cached record is missing from those that were read.
func (c *cache) anyGone(keys []Key, records []*Record) bool {
	for i, key := range keys {
		if _, isCached := c.known.GetEntryQuietly(key); isCached && records[i] == nil {
			return true
		}
	}
	return false
}

func (s *Store) readTable(ctx context.Context, keys []Key) ([]*Record, error) {
	encoded := make([]string, len(keys))
	for i, key := range keys {
		encoded[i] = key.encode()
	}
	values, err := s.table.Get(ctx, encoded)
	if err != nil {
		return nil, err
	}
	records := make([]*Record, len(values))
	for i, value := range values {
		// A damaged record counts as none, rather than failing those beside it.
		if records[i], err = s.alike.decode(value); err != nil {
			s.Failed()
		}
	}
	return records, nil
}

func (s *Store) poll(ctx context.Context) error {
	shared, ok := s.table.(backend.SharedTable)
	if !ok {
		return nil
	}
	changes, err := shared.Changes(ctx, s.cursor)
	if err != nil {
		return err
	}
	if changes.Lost != s.lost {
		if s.lost, changes.Unknown = changes.Lost, true; s.Lost != nil {
			s.Lost(s.lost)
		}
	}
	s.cursor = changes.Cursor
	s.invalidate(changes)
	// Fetched now, so that a deleted record is not the last known one when Redis fails.
	for _, encoded := range changes.Keys {
		if _, isCached := s.known.GetEntryQuietly(decodeKey(encoded)); isCached {
			s.request(decodeKey(encoded))
		}
	}
	return nil
}

// invalidate keeps the records, to serve if they cannot be fetched again.
func (c *cache) invalidate(changes backend.Changes) {
	if changes.Unknown {
		c.generation.Add(1)
	}
	for _, encoded := range changes.Keys {
		key := decodeKey(encoded)
		c.unknown.Invalidate(key)
		c.known.ComputeIfPresent(key, func(entry cached) (cached, otter.ComputeOp) {
			return cached{record: entry.record, superseded: c.lost}, otter.WriteOp
		})
	}
}
