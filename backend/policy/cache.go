package policy

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	maxKnown = 250_000
	// Ids with no record have their own, smaller cache, so a flood of them evicts no one.
	maxUnknown = 50_000

	// lifetime is how long an entry serves before it is fetched again. Changes invalidate
	// entries, so this matters only if one is missed.
	lifetime     = 5 * time.Minute
	pollInterval = 200 * time.Millisecond
)

// Options are what a Store needs besides its table.
type Options struct {
	Now func() time.Time
	// Failed is told of each fetch that fails or is not waited out, and of each damaged record.
	Failed func()
	// Overflowed is told of each entry that a bound evicts or turns away.
	Overflowed func()
	// Lost, if set, is told when a shared table's records vanish, and when that is over.
	// Meanwhile, cached records that the table lacks go on serving.
	Lost func(lost bool)
	// InUse, if set, says whether to watch for such a loss even before a call needs a record.
	InUse func() bool
}

// A cache is the part of a Store that calls read.
type cache struct {
	Options
	known   *otter.Cache[Key, cached] // keys that have a record
	unknown *otter.Cache[Key, cached] // keys that have none
	// generation rises when any record may have changed, which invalidates all entries at once.
	generation atomic.Int64
	// failing is set while the table does not answer. Calls then do not wait for it.
	failing atomic.Bool

	// turn is held while fetching and while invalidating, so that a value read before a
	// change cannot be cached after it. It guards the fields below.
	turn sync.Mutex
	// cursor is how far a shared table's changes have been read. It is empty until the
	// first poll, and always for a table that is not shared.
	cursor string
	// lost is set while a shared table is missing records that nobody deleted.
	lost  bool
	alike alikeRecords

	// mu guards the two fetches. Calls take it, so it is never held while the table is read.
	mu      sync.Mutex
	current *fetch // is under way, or nil
	next    *fetch // is collecting misses, or nil
	wake    chan struct{}
}

// A cached is an entry of the cache. Its zero value is invalid, since generations start at 1.
type cached struct {
	record     *Record
	generation int64
	expires    int64 // Unix seconds
	// superseded is set if the key was written during a loss. If the table then lacks the
	// record, it was deleted and not lost.
	superseded bool
}

// New returns a store whose cache works while Run does.
func New(table backend.Table, options Options) *Store {
	s := &Store{
		table: table,
		cache: cache{
			Options: options,
			known:   bounded.NewCache[Key, cached](maxKnown, options.Overflowed),
			unknown: bounded.NewCache[Key, cached](maxUnknown, options.Overflowed),
			wake:    make(chan struct{}, 1),
		},
	}
	s.generation.Store(1)
	return s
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
			s.pollIfNeeded(ctx)
		}
	}
}

// Resolve fills in each entry's record from the cache, waiting up to patience for
// the misses. Failing that, an entry gets its last known record, or nil. The records
// are shared with other calls, and must not be changed.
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

		isValid := entry.generation == s.generation.Load()
		if isValid && now < entry.expires {
			continue
		}
		if key.Validate() != nil {
			continue // no record can have this key, so the table need not be asked
		}
		f := s.request(key)
		// An entry that is merely old serves while it is fetched again. And while the table
		// is failing, a wait would only add to the time of every call.
		if f == nil || isValid || s.failing.Load() {
			continue
		}
		if awaited == nil {
			awaited = map[int]*fetch{}
		}
		awaited[i] = f
	}
	return awaited
}
