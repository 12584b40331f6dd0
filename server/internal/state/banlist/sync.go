package banlist

import (
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

const (
	syncInterval  = 100 * time.Millisecond
	sweepInterval = time.Minute
	swapsPerRound = 128
	// A replica waits this long for the bans as it starts, and for the store as it stops.
	longestWait = 5 * time.Second
)

// Shared keeps the bans of all replicas.
type Shared interface {
	// SyncBans makes a round's swaps, and fills in the rest of it.
	SyncBans(ctx context.Context, round *Round) error
}

// A Round is one exchange with the shared store.
type Round struct {
	MaxRows int
	Swaps   []Swap
	// Cursor is where the last round's changes ended, or 0. It is moved past those in
	// Changed, and More is set if others are waiting.
	Cursor  int64
	Changed map[string]string
	More    bool
	// Now is the store's time. Epoch changes when the store has lost rows or changes to
	// them, and is 0 while it has none.
	Now, Epoch int64
}

// A Swap writes a bucket's row if there is none and there is room, or if the one
// there has the revision Replaces.
type Swap struct {
	Bucket, Row               string
	Replaces, Until, ForgetAt int64
	// Stored is filled in with what the row holds afterwards.
	Stored string
}

// Follow says whether the rules have bans. If that is new, it reads them first.
func (b *List) Follow(ctx context.Context, inUse bool) {
	if !b.inUse.Swap(inUse) && inUse {
		b.syncWithin(ctx, longestWait)
	}
}

// Run keeps the list in step with the shared store until ctx ends.
func (b *List) Run(ctx context.Context) {
	syncs, sweeps := time.NewTicker(syncInterval), time.NewTicker(sweepInterval)
	defer syncs.Stop()
	defer sweeps.Stop()
	if b.Shared == nil {
		syncs.Stop()
	}
	for {
		select {
		case <-ctx.Done():
			if len(b.swaps()) > 0 {
				b.syncWithin(context.WithoutCancel(ctx), longestWait)
			}
			return
		case <-sweeps.C:
			b.mu.Lock()
			b.sweep(b.now())
			b.mu.Unlock()
		case <-b.hurry:
			b.syncWithin(ctx, longestWait)
		case <-syncs.C:
			b.syncWithin(ctx, longestWait)
		}
	}
}

func (b *List) syncWithin(ctx context.Context, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := b.Sync(ctx); err != nil {
		b.Failed()
	}
}

// Sync writes this replica's changes, and reads everyone's.
func (b *List) Sync(ctx context.Context) error {
	if b.Shared == nil || !b.inUse.Load() {
		return nil
	}
	b.syncing.Lock()
	defer b.syncing.Unlock()
	for more := true; more; {
		round := Round{MaxRows: b.Most, Swaps: b.swaps(), Cursor: b.cursor}
		if err := b.Shared.SyncBans(ctx, &round); err != nil {
			return err
		}
		b.offset.Store(round.Now - b.Now().UnixMicro())
		more = b.hear(&round) || round.More || len(round.Swaps) == swapsPerRound
	}
	return nil
}

func (b *List) swaps() (swaps []Swap) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for bucket, c := range b.unshared {
		ban := b.byBucket[bucket]
		swaps = append(swaps, Swap{Bucket: bucket, Row: encode(ban), Replaces: c.replaces, Until: ban.Until, ForgetAt: ban.ForgetAt})
		if len(swaps) == swapsPerRound {
			break
		}
	}
	return swaps
}

// hear takes in a round, and reports whether the store must be given the bans again.
func (b *List) hear(round *Round) (lost bool) {
	changed := make([]*bans.Ban, 0, len(round.Changed))
	for bucket, row := range round.Changed {
		if ban := decode(bucket, row); ban != nil {
			changed = append(changed, ban)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, swap := range round.Swaps {
		b.settle(&swap)
	}
	for _, ban := range changed {
		if _, waiting := b.unshared[ban.Bucket]; !waiting {
			b.byBucket[ban.Bucket] = ban
		}
	}
	if len(b.byBucket) > b.Most {
		b.makeRoom(round.Now)
	}

	lost = b.epoch != 0 && round.Epoch != b.epoch
	if b.cursor, b.epoch = round.Cursor, round.Epoch; lost {
		b.cursor = 0
		for bucket, ban := range b.byBucket {
			if _, waiting := b.unshared[bucket]; !waiting && ban.ForgetAt > round.Now {
				b.unshared[bucket] = change{restores: true}
			}
		}
	}
	return lost
}

// settle takes the store's word on a change.
func (b *List) settle(swap *Swap) {
	c, own, stored := b.unshared[swap.Bucket], b.byBucket[swap.Bucket], decode(swap.Bucket, swap.Stored)
	// It may have changed again meanwhile, or the store may have gone back to an older ban.
	if stored != nil && (encode(own) != swap.Row || c.restores && stored.Revision < own.Revision) {
		c.replaces = stored.Revision
		b.unshared[swap.Bucket] = c
		return
	}
	delete(b.unshared, swap.Bucket)
	switch {
	case stored == nil:
		delete(b.byBucket, swap.Bucket)
		b.Overflowed()
	case swap.Stored != swap.Row:
		b.byBucket[swap.Bucket] = stored
	case c.made != nil:
		c.made(own)
	}
}
