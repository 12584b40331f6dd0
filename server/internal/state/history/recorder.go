package history

import (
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
	// Held is the most entries, each one consumer's hour, that wait to be written. Past
	// it, usage that needs a new entry is dropped.
	Held int64
	// HeldUnregistered is the lower count of entries from which ids with no record are
	// pooled, so that a flood of them leaves room for the others. Half as many again are
	// divided among the domains, so that one domain's flood does not pool another's ids.
	HeldUnregistered int64
	// Unregistered is the most ids with no record that have rows in one volume.
	Unregistered int
}

// DefaultBounds let 100,000 ids with no record all have rows, however the shards fall.
var DefaultBounds = Bounds{Held: 500_000, HeldUnregistered: 200_000, Unregistered: 512}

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
	// Held is how many entries wait to be written.
	Held atomic.Int64
	// Dropped counts the times that usage was lost.
	Dropped atomic.Int64
	// Pooled counts the times that usage went under PooledID, and not its own id.
	Pooled atomic.Int64
	// Failures counts the writes that failed.
	Failures atomic.Int64

	ledger *ledger
	// redis is the Store, if that is in Redis, and otherwise nil.
	redis *redisStore

	// writer names this recorder to the store. It is random, so serials can start again
	// from 1 after a restart.
	writer  string
	serials atomic.Int64

	// changing is held to replace domains. Calls read the map with no lock, so it is never changed.
	changing sync.Mutex
	// domains also has those that kept history earlier, which may have usage to write.
	domains atomic.Pointer[map[string]*Domain]
	// wanted is closed once some domain has kept history.
	wanted chan struct{}
}

// A Domain is one domain's history: the usage that this replica has yet to write, and the
// way to read what all replicas have written.
type Domain struct {
	recorder *Recorder
	name     string
	// isKept is set while the rules keep history for the domain.
	isKept    atomic.Bool
	retention atomic.Pointer[Retention]
	shards    [Shards]shard
	drops     drops
	// held is its part of the recorder's Held.
	held atomic.Int64
}

// A shard is the unwritten usage of those of a domain's consumers that share volumes.
type shard struct {
	// mu guards pending. Calls take it, so it is never held while the store is asked.
	mu sync.Mutex
	// pending has a list of entries for each consumer.
	pending map[string]*entry

	// writing is held for a whole flush, and guards unsent.
	writing sync.Mutex
	// unsent is written in order. It takes no more from pending until it is empty,
	// so that usage goes on being summed through an outage.
	unsent []*batch
}

// An entry is one consumer's usage in one hour, under one subscription.
type entry struct {
	hour         int // from the Unix epoch
	subscription Subscription
	next         *entry // another of the same consumer
	Usage
}

// NewRecorder returns a recorder that keeps no domain's history yet. It writes while Run does.
func NewRecorder(options Options) *Recorder {
	const writerLength = 16 // 80 random bits
	r := &Recorder{
		Options: options,
		writer:  rand.Text()[:writerLength],
		wanted:  make(chan struct{}),
	}
	switch store := options.Store.(type) {
	case *redisStore:
		r.redis = store
		r.ledger = store.ledger
	case *File:
		r.ledger = store.ledger
	case *Memory:
		r.ledger = store.ledger
	default:
		r.ledger = newLedger(nil, options.Now)
	}
	r.domains.Store(new(map[string]*Domain))
	return r
}

// Keep says which domains have history from now on, and for how long.
func (r *Recorder) Keep(retentions map[string]Retention) {
	r.changing.Lock()
	defer r.changing.Unlock()
	before := *r.domains.Load()
	domains := map[string]*Domain{}
	maps.Copy(domains, before)
	for name, retention := range retentions {
		if domains[name] == nil {
			domains[name] = &Domain{recorder: r, name: name}
		}
		domains[name].retention.Store(&retention)
	}
	for name, domain := range domains {
		_, isKept := retentions[name]
		domain.isKept.Store(isKept)
	}
	r.domains.Store(&domains)
	// Domains are never removed, so this is true only once.
	if len(before) == 0 && len(domains) > 0 {
		close(r.wanted)
	}
}

// Domain returns a domain's history, or nil if it keeps none.
func (r *Recorder) Domain(name string) *Domain {
	domain := (*r.domains.Load())[name]
	if domain == nil || !domain.isKept.Load() {
		return nil
	}
	return domain
}

// IsValidID reports whether a consumer with this id could have a record. Others are pooled.
func IsValidID(id string) bool { return policy.Key{Domain: "any", ID: id}.Validate() == nil }

// Add is AddUnder for usage whose subscription is not known.
func (d *Domain) Add(id string, at time.Time, u *Usage) { d.AddUnder(Subscription{}, id, at, u) }

// AddUnder counts usage for a consumer. It waits for no store, and keeps none of its arguments.
func (d *Domain) AddUnder(subscription Subscription, id string, at time.Time, u *Usage) {
	hour := hourOf(at)
	s := &d.shards[shardOf(id)]
	// Adding to an entry takes no room, so the bounds apply only to new ones.
	found := s.addToEntry(id, hour, subscription, u)
	if found {
		return
	}

	r := d.recorder
	held := r.Held.Load()
	switch {
	case d.mustPool(id, held):
		r.Pooled.Add(1)
		d.AddUnder(subscription, PooledID, at, u)
	case held >= r.Bounds.Held:
		r.Dropped.Add(1)
		d.drops.add(hour)
	default:
		r.Held.Add(1)
		d.held.Add(1)
		s.addEntry(id, hour, subscription, u)
	}
}

// mustPool reports whether an id may not have a new entry of its own, when so many are held.
func (d *Domain) mustPool(id string, held int64) bool {
	if id == PooledID {
		return false
	}
	if !IsValidID(id) {
		return true
	}
	r := d.recorder
	if held < r.Bounds.HeldUnregistered {
		return false
	}
	share := r.Bounds.HeldUnregistered / 2 / int64(len(*r.domains.Load()))
	return d.held.Load() >= share && !r.Registry.Remembers(d.name, id)
}

func (s *shard) addToEntry(id string, hour int, subscription Subscription, u *Usage) (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := s.pending[id]; e != nil; e = e.next {
		if e.hour == hour && e.subscription == subscription {
			e.Add(u)
			return true
		}
	}
	return false
}

// addEntry may add a second entry for an hour, if two calls race. Both are written.
func (s *shard) addEntry(id string, hour int, subscription Subscription, u *Usage) {
	e := &entry{hour: hour, subscription: subscription.clone()}
	e.Add(u)
	id = strings.Clone(id) // or it would keep a whole call alive

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = map[string]*entry{}
	}
	e.next = s.pending[id]
	s.pending[id] = e
}

func (s *shard) takePending() map[string]*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.pending
	s.pending = nil
	if len(taken) > 0 {
		// About as many consumers will come again, and their calls should not have to grow the map.
		s.pending = make(map[string]*entry, len(taken))
	}
	return taken
}
