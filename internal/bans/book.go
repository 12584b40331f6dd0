package bans

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// MaxBans bounds the bans that are kept. Those that have ended make room first. One
// in force never does, so past this no more are made.
const MaxBans = 100_000

// Options are what a Book works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Most is MaxBans if zero.
	Most int
	// Overflowed counts a ban for which there is no room, and Failed a sync that fails.
	Overflowed, Failed func()
}

// A Book is one replica's copy of the bans. It is safe for concurrent use.
type Book struct {
	Options
	offset atomic.Int64 // the shared store's clock less this replica's

	mu       sync.RWMutex
	bans     map[string]*Ban // by bucket
	unshared map[string]change
	sweptAt  int64

	syncing       sync.Mutex
	cursor, epoch int64
	inUse         atomic.Bool
	hurry         chan struct{}
}

// A change is in force on this replica, and has yet to be written to the shared store.
type change struct {
	replaces int64      // the revision that it follows
	made     func(*Ban) // or nil
	restores bool       // the store once had it
}

// New returns a book that is shared while Run does.
func New(options Options) *Book {
	if options.Most == 0 {
		options.Most = MaxBans
	}
	return &Book{Options: options, bans: map[string]*Ban{}, unshared: map[string]change{}, hurry: make(chan struct{}, 1)}
}

func (b *Book) now() int64 { return b.Now().UnixMicro() + b.offset.Load() }

// A Standing is where a bucket stands.
type Standing struct {
	// Left is how much longer it is banned, or 0, and Wait how long until a call may pass.
	Left, Wait time.Duration
	// Revision changes with each ban, so that the denials before it can be told apart.
	Revision int64
	// Amount is the limit's that Wait was worked out for.
	Amount int64
}

// Standing looks a bucket up.
func (b *Book) Standing(bucket []byte) Standing {
	b.mu.RLock()
	ban := b.bans[string(bucket)]
	b.mu.RUnlock()
	if ban == nil {
		return Standing{}
	}
	return ban.standing(b.now())
}

func (b *Ban) standing(now int64) Standing {
	switch {
	case now >= b.ForgetAt:
		return Standing{}
	case now >= b.Until:
		return Standing{Revision: b.Revision}
	}
	return Standing{time.Duration(b.Until-now) * time.Microsecond, time.Duration(b.RetryAt-now) * time.Microsecond, b.Revision, b.Amount}
}

// An Offence is a bucket that has been denied as often as its policy allows.
type Offence struct {
	Bucket string
	Subject
	Policy *Policy
	// Revision is the bucket's, as it was when the denials were counted.
	Revision int64
	// Wait is how long the bucket itself would go on denying, at its limit's Amount.
	Wait   time.Duration
	Amount int64
	// Made is told of the ban, on only one of the replicas that make it together.
	Made func(*Ban)
}

// Impose bans a bucket, unless its standing has changed or there is no room.
func (b *Book) Impose(o Offence) Standing {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, last := b.now(), b.bans[o.Bucket]
	if last != nil && now < last.ForgetAt && last.Revision != o.Revision {
		return last.standing(now)
	}
	if last == nil && !b.makeRoom(now) {
		b.Overflowed()
		return Standing{}
	}
	ban := o.Policy.next(last, now)
	ban.Bucket, ban.Subject, ban.RetryAt = o.Bucket, o.bounded(), max(ban.Until, now+o.Wait.Microseconds())
	ban.Amount = o.Amount
	b.put(ban, o.Made)
	return ban.standing(now)
}

func (b *Book) put(ban *Ban, made func(*Ban)) {
	last := b.bans[ban.Bucket]
	if b.bans[ban.Bucket] = ban; b.Shared == nil {
		if made != nil {
			made(ban)
		}
		return
	}
	c, waiting := b.unshared[ban.Bucket]
	if !waiting && last != nil {
		c.replaces = last.Revision
	}
	b.unshared[ban.Bucket] = change{replaces: c.replaces, made: made}
	select {
	case b.hurry <- struct{}{}:
	default:
	}
}

// makeRoom reports whether there is room for one more. It looks at most once a second.
func (b *Book) makeRoom(now int64) bool {
	if len(b.bans) >= b.Most && now-b.sweptAt >= time.Second.Microseconds() {
		b.sweep(now)
	}
	return len(b.bans) < b.Most
}

// sweep drops what is forgotten and, if the book is full, some bans that have ended.
func (b *Book) sweep(now int64) {
	b.sweptAt = now
	drop := func(chosen func(*Ban) bool) {
		maps.DeleteFunc(b.bans, func(bucket string, ban *Ban) bool {
			_, waiting := b.unshared[bucket]
			return !waiting && chosen(ban)
		})
	}
	if drop(func(ban *Ban) bool { return ban.ForgetAt <= now }); len(b.bans) >= b.Most {
		drop(func(ban *Ban) bool { return ban.Until <= now && len(b.bans) >= b.Most-b.Most/16 })
	}
}

// Lift ends the bans of some buckets and forgets their earlier ones. It returns those
// that were in force.
func (b *Book) Lift(ctx context.Context, buckets ...string) (lifted []*Ban, _ error) {
	if err := b.Sync(ctx); err != nil {
		return nil, err
	}
	b.mu.Lock()
	for _, bucket := range buckets {
		if ban, now := b.bans[bucket], b.now(); ban != nil {
			if b.put(ban.lifted(now), nil); ban.Until > now {
				lifted = append(lifted, ban)
			}
		}
	}
	b.mu.Unlock()
	return lifted, b.Sync(ctx)
}

// InForce returns the bans that have not ended, in no order.
func (b *Book) InForce() []*Ban {
	now := b.now()
	return slices.DeleteFunc(b.all(), func(ban *Ban) bool { return ban.Until <= now })
}

func (b *Book) all() []*Ban {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return slices.AppendSeq(make([]*Ban, 0, len(b.bans)), maps.Values(b.bans))
}
