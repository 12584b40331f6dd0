package history

import (
	"context"
	"crypto/rand"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// Retention is how many finished hours and days are kept, besides the current ones.
type Retention struct{ Hours, Days int }

// Bounds limit what callers can make a Recorder keep.
type Bounds struct {
	// Held is the most entries, each one consumer's hour, that wait to be written.
	// From HeldUnregistered on, ids with no record are pooled, so that a flood of
	// them leaves room for the others.
	Held, HeldUnregistered int64
	// Unregistered is the most ids with no record that have rows in one volume.
	Unregistered int
}

// DefaultBounds let 100,000 ids with no record all have rows, however the shards fall.
var DefaultBounds = Bounds{Held: 500_000, HeldUnregistered: 200_000, Unregistered: 512}

// A Registry knows which consumers have a record.
type Registry interface {
	// Registered asks the store of records about each id.
	Registered(ctx context.Context, domain string, ids []string) ([]bool, error)
	// Remembers answers at once, and may say no of a consumer that has a record.
	Remembers(domain, id string) bool
}

// Options are a Recorder's collaborators and settings.
type Options struct {
	Store    Store
	Registry Registry
	Bounds   Bounds
	Now      func() time.Time
	Log      *slog.Logger
}

// A Recorder adds one replica's usage to a store, exactly once, and reads the store.
// It is safe for concurrent use.
type Recorder struct {
	Options
	// Held is the entries that wait to be written. Dropped counts the times that usage
	// was lost, Pooled the times that it went under PooledID, and Failures the writes that failed.
	Held, Dropped, Pooled, Failures atomic.Int64

	writer  string
	serials atomic.Int64

	changing sync.Mutex
	// books also has the domains that kept history earlier, which may have usage to write.
	books  atomic.Pointer[map[string]*Book]
	wanted chan struct{} // closed once there is a book
}

// A Book is one domain's history.
type Book struct {
	recorder  *Recorder
	domain    string
	open      atomic.Bool
	retention atomic.Pointer[Retention]
	shards    [Shards]shard
}

type shard struct {
	mu      sync.Mutex
	pending map[string]*entry

	writing sync.Mutex
	// unsent is written in order. It takes no more from pending until it is empty,
	// so that usage goes on being summed through an outage.
	unsent []*batch
}

// An entry is one consumer's usage in one hour.
type entry struct {
	hour int
	next *entry // another hour of the same consumer
	Usage
}

// NewRecorder returns a recorder with no books. It writes while Run does.
func NewRecorder(options Options) *Recorder {
	r := &Recorder{Options: options, writer: rand.Text()[:16], wanted: make(chan struct{})}
	r.books.Store(new(map[string]*Book))
	return r
}

// Keep says which domains have history from now on.
func (r *Recorder) Keep(domains map[string]Retention) {
	r.changing.Lock()
	defer r.changing.Unlock()
	before, books := *r.books.Load(), map[string]*Book{}
	maps.Copy(books, before)
	for domain, retention := range domains {
		if books[domain] == nil {
			books[domain] = &Book{recorder: r, domain: domain}
		}
		books[domain].retention.Store(&retention)
	}
	for domain, book := range books {
		_, kept := domains[domain]
		book.open.Store(kept)
	}
	if r.books.Store(&books); len(before) == 0 && len(books) > 0 {
		close(r.wanted)
	}
}

// Book returns a domain's history, or nil if it keeps none.
func (r *Recorder) Book(domain string) *Book {
	if book := (*r.books.Load())[domain]; book != nil && book.open.Load() {
		return book
	}
	return nil
}

// IsValidID reports whether a consumer with this id could have a record. Others are pooled.
func IsValidID(id string) bool { return policy.Key{Domain: "any", ID: id}.Validate() == nil }

// Add counts usage for a consumer. It waits for no store, and keeps neither id nor u.
func (b *Book) Add(id string, at time.Time, u *Usage) {
	r, hour := b.recorder, hourOf(at)
	s := &b.shards[shardOf(id)]
	if s.addToEntry(id, hour, u) {
		return
	}
	held := r.Held.Load()
	switch {
	case id != PooledID && (!IsValidID(id) || held >= r.Bounds.HeldUnregistered && !r.Registry.Remembers(b.domain, id)):
		r.Pooled.Add(1)
		b.Add(PooledID, at, u)
	case held >= r.Bounds.Held:
		r.Dropped.Add(1)
	default:
		r.Held.Add(1)
		s.addEntry(id, hour, u)
	}
}

func (s *shard) addToEntry(id string, hour int, u *Usage) (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := s.pending[id]; e != nil; e = e.next {
		if e.hour == hour {
			e.Add(u)
			return true
		}
	}
	return false
}

// addEntry may add a second entry for an hour, if two calls race. Both are written.
func (s *shard) addEntry(id string, hour int, u *Usage) {
	e := &entry{hour: hour}
	e.Add(u)
	id = strings.Clone(id) // or it would keep a whole call alive
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = map[string]*entry{}
	}
	e.next, s.pending[id] = s.pending[id], e
}

func (s *shard) takePending() map[string]*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	pending := s.pending
	if s.pending = nil; len(pending) > 0 {
		s.pending = make(map[string]*entry, len(pending))
	}
	return pending
}
