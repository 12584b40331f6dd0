package policy

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/background"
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
	// pollTrust is for how long after a poll an id that the cache lacks is taken to have no
	// record. It keeps a late poll from hiding a new consumer for over a second.
	pollTrust = 900 * time.Millisecond
)

// damaged is cached in place of a record that cannot be decoded. No caller is given it.
var damaged = new(Record)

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
	// InUse, if set, says whether calls may need records. The store then loads them, as many as
	// its cache holds, and watches for such a loss, even before a call has asked for one.
	InUse func() bool
}

// A cache is the part of a Store that calls read.
type cache struct {
	Options
	known   *otter.Cache[Key, cached] // keys that have a record
	unknown *otter.Cache[Key, cached] // keys that have none
	// mostKnown is the bound of known.
	mostKnown int
	// generation rises when any record may have changed, which invalidates all entries at once.
	generation atomic.Int64
	// failing is set while the table does not answer. Calls then do not wait for it.
	failing atomic.Bool

	// completeIn is the generation in which known has an entry for every record, or else 0.
	completeIn atomic.Int64
	// evictions counts the records that known has had no room for.
	evictions atomic.Int64
	// polled is when the last poll that succeeded began, in Unix nanoseconds.
	polled atomic.Int64

	// hasChanged is set while changed may have keys, so that an idle loader need not take the turn.
	hasChanged atomic.Bool

	wakeLoader   background.Signal
	triedToLoad  chan struct{} // is closed by endFirstLoad
	endFirstLoad func()

	// turn is held while fetching and while invalidating, so that a value read before a
	// change cannot be cached after it. It guards the fields below.
	turn sync.Mutex
	// cursor is how far a shared table's changes have been read. It is empty until the
	// first poll, and always for a table that is not shared.
	cursor string
	// lost is set while a shared table is missing records that nobody deleted.
	lost  bool
	alike alikeRecords
	// changed has the keys in known that are to be fetched, whether or not a call asks for them.
	changed map[Key]struct{}
	// changedSincePage has the keys whose rows may be out of date in the page that a load is
	// reading. It is nil between loads.
	changedSincePage map[Key]struct{}

	// mu guards the two fetches. Calls take it, so it is never held while the table is read.
	mu      sync.Mutex
	current *fetch // is under way, or nil
	next    *fetch // is collecting misses, or nil
	wake    chan struct{}
}

// A cached is an entry of the cache. Its zero value is invalid, since generations start at 1. In
// known, that stands for a key that has been written and not yet fetched.
type cached struct {
	record     *Record
	generation int64
	expires    int64 // Unix seconds
	// superseded is set if the key was written during a loss. If the table then lacks the
	// record, it was deleted and not lost.
	superseded bool
}

// New returns a store whose cache works while Run does.
func New(table backend.Table, options Options) *Store { return newStore(table, options, maxKnown) }

func newStore(table backend.Table, options Options, mostKnown int) *Store {
	s := &Store{
		table: table,
		cache: cache{
			Options:     options,
			unknown:     bounded.NewCache[Key, cached](maxUnknown, options.Overflowed),
			mostKnown:   mostKnown,
			changed:     map[Key]struct{}{},
			wake:        make(chan struct{}, 1),
			wakeLoader:  background.NewSignal(),
			triedToLoad: make(chan struct{}),
		},
	}
	s.known = bounded.NewCache[Key, cached](mostKnown, s.noteLeftOut)
	s.endFirstLoad = sync.OnceFunc(func() { close(s.triedToLoad) })
	s.generation.Store(1)
	return s
}

// noteLeftOut records that the table may have a record which the cache lacks.
func (c *cache) noteLeftOut() {
	c.evictions.Add(1)
	c.completeIn.Store(0)
	c.Overflowed()
}

// Run loads records, fetches misses and follows other replicas' changes until ctx ends.
func (s *Store) Run(ctx context.Context) {
	var loader sync.WaitGroup
	defer loader.Wait()
	loader.Go(func() { s.keepLoaded(ctx) })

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
