package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
)

var (
	errLedgerDamaged = errors.New("the ledger of usage history is damaged")
	// errUnsaved says that the ledger was read, and that only this replica has its changes so far.
	errUnsaved = errors.New("the ledger of usage history cannot be written")
)

// A ledger tells a store that has lost usage from one that was never given any. It lists the
// tables that there should be, and the gaps that have been found.
//
// It is stored beside the history, so it can be lost with it. Every replica therefore holds a
// copy, and puts that back. A loss goes unnoticed only if no replica is running to remember.
type ledger struct {
	shelf shelf // nil if the history ends with the process
	now   func() time.Time

	// changed asks for a sync.
	changed background.Signal
	// wrote is set if usage has been written since the last sync.
	wrote atomic.Bool
	// wasLost is set when the stored ledger proves lost, since tables may have gone with it.
	wasLost atomic.Bool
	isRead  atomic.Bool

	// syncing is held for a whole sync, and guards the two fields below.
	syncing sync.Mutex
	// stamp is that of the stored book which the copy has all of.
	stamp stamp
	// rounds is the count that the shelf last gave.
	rounds int64

	// mu guards the copy, and the changes that it has and the stored book lacks.
	mu      sync.Mutex
	copy    *book
	pending []func(*book)
}

// A stamp tells one stored book from another. The zero value is for none.
type stamp struct {
	// epoch is chosen at random when a ledger is begun, and revision counts its writes.
	epoch    string
	revision int64
}

// A shelf is where a ledger is stored.
type shelf interface {
	// readBook counts a round if wrote is set. It may leave out the text of a known book.
	readBook(ctx context.Context, known stamp, wrote bool) (shelved, error)
	// writeBook fails with ErrConflict unless the stored book has the old stamp.
	writeBook(ctx context.Context, old stamp, text string) (stamp, error)
	// earlierLoss is asked when a ledger is begun. It returns any gap that is older than that.
	earlierLoss(ctx context.Context) (Gap, bool)
}

// A shelved is a stored book.
type shelved struct {
	stamp
	text string
	// rounds counts the syncs, by any replica, that have followed writes of usage. The latest was
	// at lastRound. Both are from before this read, which has added one if counted is set.
	rounds    int64
	lastRound time.Time
	counted   bool
}

func newLedger(shelf shelf, now func() time.Time) *ledger {
	return &ledger{shelf: shelf, now: now, changed: background.NewSignal(), copy: newBook()}
}

// change applies to this replica's copy at once, and to the stored book at the next sync.
// It must do no harm to apply it twice.
func (l *ledger) change(apply func(*book)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	apply(l.copy)
	if l.shelf != nil {
		l.pending = append(l.pending, apply)
		l.changed.Send()
	}
}

func (l *ledger) addGap(gap Gap) {
	l.change(func(b *book) { b.addGap(gap) })
}

func (l *ledger) listingOf(v Volume, t Table) listing {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.copy.listings[keyOf(v, t)]
}

func (l *ledger) gapsOf(domain string) []Gap {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.copy.gapsOf(domain)
}

// list notes that a table exists, and must be kept for at least a lifetime.
func (l *ledger) list(v Volume, t Table, lifetime time.Duration) {
	// A lapse is a whole hour, so that it is the same for every write and every shard.
	lapses := l.now().Add(lifetime + time.Minute).Truncate(time.Hour).Add(time.Hour).UTC()
	listed := l.listingOf(v, t)
	if !listed.has(v.Shard) || listed.Lapses.Before(lapses) {
		l.change(func(b *book) { b.list(v, t, lapses) })
	}
}

// expects reports whether it would be a loss for a table not to exist. It must be asked before
// the store is, or the table could be made and listed in between.
func (l *ledger) expects(v Volume, t Table) bool {
	listed := l.listingOf(v, t)
	return listed.has(v.Shard) && l.now().Add(lapseMargin).Before(listed.Lapses)
}

// noteMissing takes a table off the list too, so that its gap does not grow at each look.
func (l *ledger) noteMissing(v Volume, t Table) {
	gap := gapOfTable(v, t, l.now(), "Redis evicted it, or came back without it")
	l.change(func(b *book) {
		b.addGap(gap)
		b.unlist(v, t)
	})
}

func (l *ledger) hasNews() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.pending) > 0 || l.wrote.Load()
}

// refresh is sync for a reader, who can do with the copy if the store is full.
func (l *ledger) refresh(ctx context.Context) error {
	err := l.sync(ctx)
	if errors.Is(err, errUnsaved) {
		return nil
	}
	return err
}

// sync reads the stored book into the copy, and writes this replica's changes.
func (l *ledger) sync(ctx context.Context) (err error) {
	if l.shelf == nil {
		return nil
	}
	l.syncing.Lock()
	defer l.syncing.Unlock()
	for range maxConflicts {
		err = l.syncOnce(ctx)
		if !errors.Is(err, ErrConflict) {
			break
		}
	}
	return err
}

func (l *ledger) syncOnce(ctx context.Context) error {
	wrote := l.wrote.Swap(false)
	stored, err := l.shelf.readBook(ctx, l.stamp, wrote)
	if wrote && !stored.counted {
		l.wrote.Store(true)
	}
	if err != nil {
		return err
	}
	l.lookForRewind(stored)
	if stored.epoch == "" && !l.isRead.Load() {
		if gap, found := l.shelf.earlierLoss(ctx); found {
			l.addGap(gap)
		}
	}
	isBehind := l.stamp.epoch != "" && (stored.epoch != l.stamp.epoch || stored.revision < l.stamp.revision)
	if isBehind {
		l.wasLost.Store(true)
	}
	if stored.stamp != l.stamp {
		if err := l.takeIn(stored.text, isBehind); err != nil {
			return err
		}
	}
	l.isRead.Store(true)

	l.mu.Lock()
	changes := len(l.pending)
	mustWrite := changes > 0 || isBehind || stored.epoch == ""
	var next *book
	if mustWrite {
		next = l.copy.clone()
	}
	l.mu.Unlock()
	if !mustWrite {
		l.stamp = stored.stamp
		return nil
	}
	return l.save(ctx, stored.stamp, next, changes)
}

// lookForRewind notices that Redis has gone back to a snapshot, or to a replica that was behind.
// Its tables are then all there, but lack what was written since the last round that it has.
func (l *ledger) lookForRewind(stored shelved) {
	if stored.epoch == l.stamp.epoch && stored.rounds < l.rounds {
		// Usage is up to one interval old when it is written.
		from := stored.lastRound.Add(-2 * FlushInterval)
		l.addGap(newGap(everyDomain, from, l.now(), "Redis went back to an older copy"))
	}
	l.rounds = stored.rounds
	if stored.counted {
		l.rounds++
	}
}

// takeIn makes a stored book the copy. What only the old copy has is kept if the book is behind it.
func (l *ledger) takeIn(text string, isBehind bool) error {
	stored, err := decodeBook(text)
	if errors.Is(err, errLedgerDamaged) {
		l.addGap(newGap(everyDomain, time.Time{}, l.now(), "the record of what was lost is damaged"))
		return nil
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if isBehind {
		stored.add(l.copy)
	}
	for _, apply := range l.pending {
		apply(stored)
	}
	l.copy = stored
	return nil
}

// save writes a book that has the first so many pending changes.
func (l *ledger) save(ctx context.Context, old stamp, next *book, changes int) error {
	text, err := next.encode()
	if err != nil {
		return err
	}
	written, err := l.shelf.writeBook(ctx, old, text)
	if err != nil {
		return fmt.Errorf("%w: %w", errUnsaved, err)
	}
	l.stamp = written
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = slices.Delete(l.pending, 0, changes)
	return nil
}
