package banlist

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// MaxBans bounds the bans that are kept.
const MaxBans = 100_000

// Options are what a List works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Most bounds the bans that are kept. It is MaxBans if zero.
	Most int
	// Overflowed counts a ban for which there is no room.
	Overflowed func()
	// Failed counts a sync in the background that fails.
	Failed func()
}

// A List is one replica's copy of the bans. It is safe for concurrent use, and looking a
// bucket up or banning it never waits for the store.
//
// When it is full, bans that have ended make room, and their buckets' next bans are not
// lengthened. A ban in force never makes room, or a caller could be rid of its own by
// earning others. So once all are in force, no more are made.
type List struct {
	Options
	// offset is the shared store's clock less this replica's, in microseconds. All times
	// of bans are on the store's clock, so replicas whose clocks differ agree on them.
	offset atomic.Int64

	mu       sync.RWMutex
	byBucket map[string]*bans.Ban
	// unshared has the buckets whose ban in byBucket the store has yet to accept.
	unshared map[string]change
	sweptAt  int64

	// syncing is held for a whole sync, and guards cursor and epoch.
	syncing sync.Mutex
	cursor  int64 // how far the store's changes have been read
	epoch   int64 // the store's, at the last sync

	// inUse is set while the rules have bans. Otherwise the store is not asked.
	inUse atomic.Bool
	// changed starts a sync without waiting for the next tick.
	changed background.Signal
}

// A change is in force on this replica, and has yet to be written to the shared store.
type change struct {
	// replaces is the revision that the store is thought to hold.
	replaces int64
	// made, if not nil, is called if the store accepts the ban.
	made func(*bans.Ban)
	// restores is set if the store once had this ban, and has lost it.
	restores bool
}

// New returns a list that is shared while Run does.
func New(options Options) *List {
	if options.Most == 0 {
		options.Most = MaxBans
	}
	return &List{
		Options:  options,
		byBucket: map[string]*bans.Ban{},
		unshared: map[string]change{},
		changed:  background.NewSignal(),
	}
}

// now returns the store's time, in Unix microseconds.
func (l *List) now() int64 { return l.Now().UnixMicro() + l.offset.Load() }

// A Status says whether a bucket is banned. It is zero for one with no ban that is remembered.
type Status struct {
	// Left is how much longer the bucket is banned, or 0.
	Left time.Duration
	// Wait is how long until a call may pass. It is more than Left if the bucket will
	// still be empty when the ban ends.
	Wait time.Duration
	// Revision changes with each ban, so that the denials before it can be told apart.
	Revision int64
	// Amount is the limit's amount that Wait was worked out for.
	Amount int64
}

// Status looks a bucket up.
func (l *List) Status(bucket []byte) Status {
	l.mu.RLock()
	ban := l.byBucket[string(bucket)]
	l.mu.RUnlock()
	if ban == nil {
		return Status{}
	}
	return statusOf(ban, l.now())
}

func statusOf(ban *bans.Ban, now int64) Status {
	if now >= ban.ForgetAt {
		return Status{}
	}
	if now >= ban.Until {
		return Status{Revision: ban.Revision}
	}
	return Status{
		Left:     time.Duration(ban.Until-now) * time.Microsecond,
		Wait:     time.Duration(ban.RetryAt-now) * time.Microsecond,
		Revision: ban.Revision,
		Amount:   ban.Amount,
	}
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
	// Made is told of the ban, on only one of the replicas that make it together. It is
	// called with the list locked.
	Made func(*bans.Ban)
}

// Impose bans a bucket, unless there is no room, or it has been banned or pardoned since
// its denials were counted. It returns the bucket's status either way.
func (l *List) Impose(offence Offence) Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.now()
	last := l.byBucket[offence.Bucket]
	// Calls that are denied together all come here, and must make one ban between them.
	if last != nil && now < last.ForgetAt && last.Revision != offence.Revision {
		return statusOf(last, now)
	}
	if last == nil {
		l.sweepIfFull(now)
		if l.isFull() {
			l.Overflowed()
			return Status{}
		}
	}

	ban := nextBan(offence.Policy, last, now)
	ban.Bucket = offence.Bucket
	ban.Subject = shortened(offence.Subject)
	ban.RetryAt = max(ban.Until, now+offence.Wait.Microseconds())
	ban.Amount = offence.Amount
	l.put(ban, offence.Made)
	return statusOf(ban, now)
}

// put makes a ban this replica's, and has it shared. The caller holds mu.
func (l *List) put(ban *bans.Ban, made func(*bans.Ban)) {
	last := l.byBucket[ban.Bucket]
	l.byBucket[ban.Bucket] = ban
	if l.Shared == nil {
		// No other replica can have made it first.
		if made != nil {
			made(ban)
		}
		return
	}

	// If the last ban is unshared too, the store still holds the one before it.
	earlier, lastIsUnshared := l.unshared[ban.Bucket]
	replaces := earlier.replaces
	if last != nil && !lastIsUnshared {
		replaces = last.Revision
	}
	l.unshared[ban.Bucket] = change{replaces: replaces, made: made}
	l.changed.Send()
}

func (l *List) isUnshared(bucket string) bool {
	_, ok := l.unshared[bucket]
	return ok
}

func (l *List) isFull() bool { return len(l.byBucket) >= l.Most }

// sweepIfFull tries to make room. A sweep visits every ban while calls wait for the lock,
// so this makes none within a second of the last.
func (l *List) sweepIfFull(now int64) {
	if l.isFull() && now-l.sweptAt >= time.Second.Microseconds() {
		l.sweep(now)
	}
}

// sweep drops what is forgotten and, if the list is still full, some bans that have ended.
// It keeps those that are yet to be shared. The caller holds mu.
func (l *List) sweep(now int64) {
	l.sweptAt = now
	maps.DeleteFunc(l.byBucket, func(bucket string, ban *bans.Ban) bool {
		return ban.ForgetAt <= now && !l.isUnshared(bucket)
	})
	if !l.isFull() {
		return
	}
	// Freeing a sixteenth leaves room for the bans that come before the next sweep.
	target := l.Most - l.Most/16
	maps.DeleteFunc(l.byBucket, func(bucket string, ban *bans.Ban) bool {
		return ban.Until <= now && len(l.byBucket) >= target && !l.isUnshared(bucket)
	})
}

// Lift ends the bans of some buckets and forgets their earlier ones. It returns those
// that were in force. If it returns both those and an error, they are lifted on this
// replica, and are shared at a later sync.
func (l *List) Lift(ctx context.Context, buckets ...string) (lifted []*bans.Ban, _ error) {
	// Another replica may have made a ban that this one has not heard of.
	if err := l.Sync(ctx); err != nil {
		return nil, err
	}
	lifted = l.liftHere(buckets)
	return lifted, l.Sync(ctx)
}

func (l *List) liftHere(buckets []string) (lifted []*bans.Ban) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, bucket := range buckets {
		ban := l.byBucket[bucket]
		if ban == nil {
			continue
		}
		now := l.now()
		l.put(afterLift(ban, now), nil)
		if ban.Until > now {
			lifted = append(lifted, ban)
		}
	}
	return lifted
}

// InForce returns the bans that have not ended, in no order.
func (l *List) InForce() []*bans.Ban {
	now := l.now()
	return slices.DeleteFunc(l.all(), func(ban *bans.Ban) bool { return ban.Until <= now })
}

func (l *List) all() []*bans.Ban {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.AppendSeq(make([]*bans.Ban, 0, len(l.byBucket)), maps.Values(l.byBucket))
}
