package banlist

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// MaxBans bounds the bans that are kept. Those that have ended make room first. One
// in force never does, so past this no more are made.
const MaxBans = 100_000

// Options are what a List works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Most is MaxBans if zero.
	Most int
	// Overflowed counts a ban for which there is no room, and Failed a sync that fails.
	Overflowed, Failed func()
}

// A List is one replica's copy of the bans. It is safe for concurrent use.
type List struct {
	Options
	offset atomic.Int64 // the shared store's clock less this replica's

	mu       sync.RWMutex
	byBucket map[string]*bans.Ban // by bucket
	unshared map[string]change
	sweptAt  int64

	syncing       sync.Mutex
	cursor, epoch int64
	inUse         atomic.Bool
	hurry         chan struct{}
}

// A change is in force on this replica, and has yet to be written to the shared store.
type change struct {
	replaces int64           // the revision that it follows
	made     func(*bans.Ban) // or nil
	restores bool            // the store once had it
}

// New returns a list that is shared while Run does.
func New(options Options) *List {
	if options.Most == 0 {
		options.Most = MaxBans
	}
	return &List{Options: options, byBucket: map[string]*bans.Ban{}, unshared: map[string]change{}, hurry: make(chan struct{}, 1)}
}

func (b *List) now() int64 { return b.Now().UnixMicro() + b.offset.Load() }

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
func (b *List) Standing(bucket []byte) Standing {
	b.mu.RLock()
	ban := b.byBucket[string(bucket)]
	b.mu.RUnlock()
	if ban == nil {
		return Standing{}
	}
	return standing(ban, b.now())
}

func standing(b *bans.Ban, now int64) Standing {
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
	bans.Subject
	Policy *bans.Policy
	// Revision is the bucket's, as it was when the denials were counted.
	Revision int64
	// Wait is how long the bucket itself would go on denying, at its limit's Amount.
	Wait   time.Duration
	Amount int64
	// Made is told of the ban, on only one of the replicas that make it together.
	Made func(*bans.Ban)
}

// Impose bans a bucket, unless its standing has changed or there is no room.
func (b *List) Impose(o Offence) Standing {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, last := b.now(), b.byBucket[o.Bucket]
	if last != nil && now < last.ForgetAt && last.Revision != o.Revision {
		return standing(last, now)
	}
	if last == nil && !b.makeRoom(now) {
		b.Overflowed()
		return Standing{}
	}
	ban := next(o.Policy, last, now)
	ban.Bucket, ban.Subject, ban.RetryAt = o.Bucket, bounded(o.Subject), max(ban.Until, now+o.Wait.Microseconds())
	ban.Amount = o.Amount
	b.put(ban, o.Made)
	return standing(ban, now)
}

func (b *List) put(ban *bans.Ban, made func(*bans.Ban)) {
	last := b.byBucket[ban.Bucket]
	if b.byBucket[ban.Bucket] = ban; b.Shared == nil {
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
func (b *List) makeRoom(now int64) bool {
	if len(b.byBucket) >= b.Most && now-b.sweptAt >= time.Second.Microseconds() {
		b.sweep(now)
	}
	return len(b.byBucket) < b.Most
}

// sweep drops what is forgotten and, if the list is full, some bans that have ended.
func (b *List) sweep(now int64) {
	b.sweptAt = now
	drop := func(chosen func(*bans.Ban) bool) {
		maps.DeleteFunc(b.byBucket, func(bucket string, ban *bans.Ban) bool {
			_, waiting := b.unshared[bucket]
			return !waiting && chosen(ban)
		})
	}
	if drop(func(ban *bans.Ban) bool { return ban.ForgetAt <= now }); len(b.byBucket) >= b.Most {
		drop(func(ban *bans.Ban) bool { return ban.Until <= now && len(b.byBucket) >= b.Most-b.Most/16 })
	}
}

// Lift ends the bans of some buckets and forgets their earlier ones. It returns those
// that were in force.
func (b *List) Lift(ctx context.Context, buckets ...string) (lifted []*bans.Ban, _ error) {
	if err := b.Sync(ctx); err != nil {
		return nil, err
	}
	b.mu.Lock()
	for _, bucket := range buckets {
		if ban, now := b.byBucket[bucket], b.now(); ban != nil {
			if b.put(afterLift(ban, now), nil); ban.Until > now {
				lifted = append(lifted, ban)
			}
		}
	}
	b.mu.Unlock()
	return lifted, b.Sync(ctx)
}

// InForce returns the bans that have not ended, in no order.
func (b *List) InForce() []*bans.Ban {
	now := b.now()
	return slices.DeleteFunc(b.all(), func(ban *bans.Ban) bool { return ban.Until <= now })
}

func (b *List) all() []*bans.Ban {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return slices.AppendSeq(make([]*bans.Ban, 0, len(b.byBucket)), maps.Values(b.byBucket))
}
