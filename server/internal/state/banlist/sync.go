package banlist

import (
	"context"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/server/internal/state/sharedtable"
)

const (
	// tableName is part of the keys in Redis.
	tableName = "bans"

	syncInterval  = 100 * time.Millisecond
	sweepInterval = time.Minute
	// syncTimeout bounds a sync. So it is also how long a replica waits for the bans as it
	// starts, and for the store as it stops.
	syncTimeout = 5 * time.Second
)

// Shared keeps the bans of all replicas.
type Shared interface {
	// SyncBans makes a round's swaps, and returns a page of the bans that have changed.
	SyncBans(ctx context.Context, round sharedtable.Round[Swap]) (Reply, error)
}

// A Swap writes a bucket's row if the one there has the revision Replaces, or if there is
// none and there is room.
type Swap struct {
	Bucket   string
	Row      string
	Replaces int64
	// Until and ForgetAt are the ban's. They tell the store which rows can make room.
	Until, ForgetAt int64
	// UsesReserve lets the row into a full store, up to twice its bound. Each replica holds all
	// the bans, so the store leaves it to them to count each rule's share.
	UsesReserve bool
}

// A Reply is the store's answer to a round.
type Reply struct {
	sharedtable.Reply
	// Now is the store's time, in Unix microseconds.
	Now int64
	// Epoch changes when the store has lost rows or changes to them, and is 0 while it has none.
	Epoch int64
}

// Follow says whether the rules have bans. If that is new, it reads the bans before it
// returns, so that a replica does not start by admitting callers whom the others refuse.
func (l *List) Follow(ctx context.Context, inUse bool) {
	wasInUse := l.inUse.Swap(inUse)
	if wasInUse || !inUse {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	l.trySync(ctx)
}

// Run drops forgotten bans, and keeps the list in step with the shared store, until ctx ends.
func (l *List) Run(ctx context.Context) {
	sweeps := background.Loop{Period: sweepInterval, Work: l.sweepNow}
	syncs := background.Loop{
		Period:  syncInterval,
		Wake:    l.changed,
		Timeout: syncTimeout,
		Work:    l.trySync,
		Last:    l.syncIfUnshared,
	}
	var running sync.WaitGroup
	if l.Shared != nil {
		running.Go(func() { syncs.Run(ctx) })
	}
	sweeps.Run(ctx)
	running.Wait()
}

func (l *List) sweepNow(context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sweep(l.now())
}

// trySync only counts a failure, since what was not shared waits for the next sync.
func (l *List) trySync(ctx context.Context) {
	if err := l.Sync(ctx); err != nil {
		l.Failed()
	}
}

// syncIfUnshared lets a replica with nothing to write stop without waiting for the store.
func (l *List) syncIfUnshared(ctx context.Context) {
	if len(l.nextSwaps()) > 0 {
		l.trySync(ctx)
	}
}

// Sync writes this replica's changes, and reads everyone's.
func (l *List) Sync(ctx context.Context) error {
	if l.Shared == nil || !l.inUse.Load() {
		return nil
	}
	l.syncing.Lock()
	defer l.syncing.Unlock()
	for {
		round := sharedtable.Round[Swap]{
			Table:   tableName,
			MaxRows: l.Most,
			Swaps:   l.nextSwaps(),
			Cursor:  l.cursor,
		}
		reply, err := l.Shared.SyncBans(ctx, round)
		if err != nil {
			return err
		}
		l.offset.Store(reply.Now - l.Now().UnixMicro())
		storeLostBans := l.applyReply(round.Swaps, reply)

		mayHaveMoreToWrite := storeLostBans || len(round.Swaps) == sharedtable.MaxSwaps
		if !mayHaveMoreToWrite && !reply.More {
			return nil
		}
	}
}

// nextSwaps returns as many of the unshared changes as one round takes.
func (l *List) nextSwaps() (swaps []Swap) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for bucket, pending := range l.unshared {
		ban := l.byBucket[bucket]
		// The store may be full of bans that this replica has yet to hear of.
		holdsLittle := l.shares.HoldsLittle(tenantOf(&ban.Subject))
		swaps = append(swaps, Swap{
			Bucket:      bucket,
			Row:         encode(ban),
			Replaces:    pending.replaces,
			Until:       ban.Until,
			ForgetAt:    ban.ForgetAt,
			UsesReserve: pending.fromReserve || pending.restores || holdsLittle,
		})
		if len(swaps) == sharedtable.MaxSwaps {
			break
		}
	}
	return swaps
}

// applyReply takes in the store's answer, and reports whether it must be given the bans again.
func (l *List) applyReply(swaps []Swap, reply Reply) (storeLostBans bool) {
	// The page is decoded before the lock is taken, since calls wait for that.
	changed := make([]*bans.Ban, 0, len(reply.Changed))
	for bucket, row := range reply.Changed {
		if ban := decode(bucket, row); ban != nil {
			changed = append(changed, ban)
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for i, swap := range swaps {
		l.finishSwap(swap, reply.Stored[i])
	}
	for _, ban := range changed {
		// An unshared ban stays in force here until its own swap is answered.
		if !l.isUnshared(ban.Bucket) {
			l.set(ban)
		}
	}
	if len(l.byBucket) > l.Most {
		l.sweepIfFull(reply.Now)
	}

	storeLostBans = l.epoch != 0 && reply.Epoch != l.epoch
	l.epoch = reply.Epoch
	l.cursor = reply.Cursor
	if storeLostBans {
		l.shareAllAgain(reply.Now)
	}
	return storeLostBans
}

// shareAllAgain offers the store every ban that is remembered, and reads it from the start.
// Lifted bans go too, since a store that went back to an older copy has them in force.
func (l *List) shareAllAgain(now int64) {
	l.cursor = 0
	for bucket, ban := range l.byBucket {
		if !l.isUnshared(bucket) && ban.ForgetAt > now {
			l.unshared[bucket] = change{restores: true}
		}
	}
}

// finishSwap acts on what the store holds for a bucket after a swap. The caller holds mu.
func (l *List) finishSwap(swap Swap, storedRow string) {
	pending := l.unshared[swap.Bucket]
	own := l.byBucket[swap.Bucket]
	stored := decode(swap.Bucket, storedRow)
	if stored == nil {
		// The store had no room. The ban is dropped here too, so that all replicas agree.
		delete(l.unshared, swap.Bucket)
		l.remove(swap.Bucket)
		l.noteNoRoom(&own.Subject)
		return
	}

	changedMeanwhile := encode(own) != swap.Row
	storeIsBehind := pending.restores && stored.Revision < own.Revision
	if changedMeanwhile || storeIsBehind {
		// This replica's ban is the newer, and the next swap replaces what is there.
		pending.replaces = stored.Revision
		l.unshared[swap.Bucket] = pending
		return
	}

	delete(l.unshared, swap.Bucket)
	if storedRow != swap.Row {
		// Another replica came first, so the ban is that one's to announce.
		l.set(stored)
		return
	}
	if pending.made != nil {
		pending.made(own)
	}
}
