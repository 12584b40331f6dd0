package banlist

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// MaxBans bounds the bans that are kept. Past it, only a rule that has less than its share makes more.
const MaxBans = 100_000

// warningInterval is the least time between two lines in the log about a full list.
const warningInterval = time.Minute

// Options are what a List works with.
type Options struct {
	Shared Shared // nil for a replica that is alone
	Now    func() time.Time
	// Most bounds the bans that are kept. It is MaxBans if zero.
	Most int
	// Overflowed counts a ban for which there is no room.
	Overflowed func()
	// Log is told of that too, now and then. It may be nil.
	Log *slog.Logger
	// Failed counts a sync in the background that fails.
	Failed func()
}

// A List is one replica's copy of the bans. It is safe for concurrent use, and looking a
// bucket up or banning it never waits for the store.
//
// When it is full, bans that have ended make room, and their buckets' next bans are not
// lengthened. A ban in force never makes room, or a caller could be rid of its own by
// earning others. So once all are in force, a rule that has had its share makes no more. Other
// rules go on, from a reserve that bounded.Shares divides among them.
type List struct {
	Options
	// offset is the shared store's clock less this replica's, in microseconds. All times
	// of bans are on the store's clock, so replicas whose clocks differ agree on them.
	offset atomic.Int64

	mu sync.RWMutex
	// byBucket is changed only by set and remove, which keep shares in step with it.
	byBucket map[string]*bans.Ban
	shares   *bounded.Shares
	// unshared has the buckets whose ban in byBucket the store has yet to accept.
	unshared map[string]change
	sweptAt  int64
	warning  bounded.Sometimes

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
	// fromReserve is set if the ban was made in a full list, within its rule's share.
	fromReserve bool
}

// New returns a list that is shared while Run does.
func New(options Options) *List {
	if options.Most == 0 {
		options.Most = MaxBans
	}
	return &List{
		Options:  options,
		byBucket: map[string]*bans.Ban{},
		shares:   bounded.NewShares(options.Most),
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
	Cause  bans.Cause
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
		if !l.shares.HasRoom(tenantOf(&offence.Subject)) {
			l.noteNoRoom(&offence.Subject)
			return Status{}
		}
	}

	ban := nextBan(offence.Policy, last, now)
	ban.Bucket = offence.Bucket
	ban.Subject = shortened(offence.Subject)
	ban.RetryAt = max(ban.Until, now+offence.Wait.Microseconds())
	ban.Amount = offence.Amount
	ban.Cause = offence.Cause
	l.put(ban, offence.Made)
	return statusOf(ban, now)
}

// put makes a ban this replica's, and has it shared. The caller holds mu.
func (l *List) put(ban *bans.Ban, made func(*bans.Ban)) {
	last := l.byBucket[ban.Bucket]
	tenant := tenantOf(&ban.Subject)
	fromReserve := l.isFull() && l.shares.HasRoom(tenant)
	l.set(ban)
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
	l.unshared[ban.Bucket] = change{replaces: replaces, made: made, fromReserve: fromReserve}
	l.changed.Send()
}

// set keeps a ban, instead of any other of its bucket. The caller holds mu.
func (l *List) set(ban *bans.Ban) {
	l.remove(ban.Bucket)
	l.byBucket[ban.Bucket] = ban
	l.shares.Add(tenantOf(&ban.Subject))
}

// remove forgets a bucket's ban, if it has one. The caller holds mu.
func (l *List) remove(bucket string) {
	if ban := l.byBucket[bucket]; ban != nil {
		delete(l.byBucket, bucket)
		l.shares.Remove(tenantOf(&ban.Subject))
	}
}

func tenantOf(subject *bans.Subject) bounded.Tenant {
	return bounded.Tenant{Domain: subject.Domain, Rule: subject.Rule}
}

// noteNoRoom counts and logs a ban that is not made. The caller holds mu.
func (l *List) noteNoRoom(subject *bans.Subject) {
	l.Overflowed()
	if l.Log != nil && l.warning.IsDue(l.Now(), warningInterval) {
		l.Log.Warn("the list of bans is full, and this rule has had its share; its callers are denied, but not banned",
			"domain", subject.Domain, "rule", subject.Rule, "bans", len(l.byBucket))
	}
}

func (l *List) isUnshared(bucket string) bool {
	_, ok := l.unshared[bucket]
	return ok
}

func (l *List) isFull() bool { return l.shares.IsFull() }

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
	for bucket, ban := range l.byBucket {
		if ban.ForgetAt <= now && !l.isUnshared(bucket) {
			l.remove(bucket)
		}
	}
	if !l.isFull() {
		return
	}
	// Freeing a sixteenth leaves room for the bans that come before the next sweep.
	target := l.Most - l.Most/16
	for bucket, ban := range l.byBucket {
		if len(l.byBucket) < target {
			break
		}
		if ban.Until > now || l.isUnshared(bucket) {
			continue
		}
		// Another rule's flood must not shorten this rule's next bans.
		if !l.shares.HoldsLittle(tenantOf(&ban.Subject)) {
			l.remove(bucket)
		}
	}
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

// Latest returns a bucket's latest ban, even one that has ended or been lifted, or nil.
func (l *List) Latest(bucket string) *bans.Ban {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.byBucket[bucket]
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
