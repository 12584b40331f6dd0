package history

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	// FlushInterval is how often each shard is written. It leaves two seconds of the ten
	// within which usage is to be in the store.
	FlushInterval = 8 * time.Second
	// Shards take turns within that interval, so that the store's load is even.
	shardsPerTurn = 16
	turns         = Shards / shardsPerTurn

	// rowsPerBatch keeps each of Redis's scripts to about a millisecond.
	rowsPerBatch = 200
	// maxConflicts bounds the attempts at one batch in one flush. Each conflict is another
	// replica's success, so they soon end.
	maxConflicts = 20
	// longestDoubt is how long a write that may have landed is sent again. It is safely
	// within the time for which a store recognises it.
	longestDoubt = WriteMemory - time.Hour

	drainPause      = 200 * time.Millisecond
	warningInterval = time.Minute
)

// A batch is usage that is added to a volume in one write. That usage never changes, so
// that the serial means the same however often it is sent.
type batch struct {
	volume  Volume
	serial  int64
	ids     []string
	entries []*entry // for each id, a list
	size    int64    // entries in all

	// inDoubtSince is when a write first failed in a way that may have applied it.
	inDoubtSince time.Time
	// lastHeader is the header of the latest write.
	lastHeader string
}

// Run writes usage until ctx ends. It sleeps until some domain keeps history. It does not
// write what is held when it ends: Drain does that, once the last calls are over.
func (r *Recorder) Run(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-r.wanted:
	}
	var upkeep sync.WaitGroup
	defer upkeep.Wait()
	upkeep.Go(func() { r.keepLedger(ctx) })
	if r.redis != nil {
		upkeep.Go(func() { r.keepPatrolling(ctx) })
	}
	// Replicas that start together begin at different shards, and so seldom conflict.
	f := flusher{recorder: r, turn: rand.IntN(turns)}
	background.Loop{Period: FlushInterval / turns, Work: f.takeTurn}.Run(ctx)
}

// A flusher is what Run keeps from one turn to the next.
type flusher struct {
	recorder *Recorder
	turn     int
	warning  bounded.Sometimes
	// droppedAtLastLog is the recorder's Dropped, as it was last logged.
	droppedAtLastLog int64
}

func (f *flusher) takeTurn(ctx context.Context) {
	r := f.recorder
	err := r.flushShards(ctx, f.turn*shardsPerTurn, shardsPerTurn)
	f.turn = (f.turn + 1) % turns

	// A write that is cut short by a stop says nothing about the store.
	storeFailed := err != nil && ctx.Err() == nil
	if storeFailed && f.warning.IsDue(r.Now(), warningInterval) {
		r.Log.Warn("cannot write usage history; it is held, and will be tried again", "held", r.Held.Load(), "error", err)
	}
	// The first loss is logged, and then each doubling.
	dropped := r.Dropped.Load()
	if dropped > 2*f.droppedAtLastLog {
		r.Log.Error("usage is missing from the history", "dropped", dropped, "held", r.Held.Load())
		f.droppedAtLastLog = dropped
	}
}

// Flush tries once to write all that is held.
func (r *Recorder) Flush(ctx context.Context) error { return r.flushShards(ctx, 0, Shards) }

// Drain writes all that is held, and keeps trying until ctx ends.
func (r *Recorder) Drain(ctx context.Context) error {
	var cause error
	for r.Held.Load() > 0 {
		err := r.Flush(ctx)
		if err == nil {
			continue
		}
		// Once ctx has ended, the error says only that. An earlier one says what is wrong.
		if cause == nil || ctx.Err() == nil {
			cause = err
		}
		if !background.Sleep(ctx, drainPause) {
			return cause
		}
	}
	r.leaveLedger(ctx)
	return nil
}

// leaveLedger tries once to store what only this replica knows. The usage itself is safe by now,
// so a store that has gone does not hold up the stop for long.
func (r *Recorder) leaveLedger(ctx context.Context) {
	r.recordDrops()
	if !r.ledger.hasNews() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, syncInterval)
	defer cancel()
	if err := r.ledger.sync(ctx); err != nil {
		r.Log.Warn("cannot write the ledger of usage history", "error", err)
	}
}

// flushShards writes some shards of every domain. One that fails does not stop the others.
func (r *Recorder) flushShards(ctx context.Context, first, count int) error {
	var flushes errgroup.Group
	flushes.SetLimit(shardsPerTurn)
	for _, domain := range *r.domains.Load() {
		for shard := first; shard < first+count; shard++ {
			if r.Held.Load() <= 0 {
				break
			}
			flushes.Go(func() error { return domain.flush(ctx, shard) })
		}
	}
	return flushes.Wait()
}

// flush writes all that one shard holds.
func (d *Domain) flush(ctx context.Context, shard int) error {
	s := &d.shards[shard]
	s.writing.Lock()
	defer s.writing.Unlock()
	// Batches left by an earlier flush go first, since a store passes over a write whose
	// serial is below one that it has applied.
	if err := d.sendAll(ctx, s); err != nil {
		return err
	}
	s.unsent = d.makeBatches(shard, s.takePending())
	return d.sendAll(ctx, s)
}

// makeBatches sorts a shard's entries by volume, into batches in the order of their serials.
func (d *Domain) makeBatches(shard int, pending map[string]*entry) (batches []*batch) {
	filling := map[int]*batch{} // by the volume's number
	for id, e := range pending {
		for e != nil {
			number := e.hour / hoursPerVolume
			into := filling[number]
			if into == nil || !into.hasRoomFor(id) {
				into = d.newBatch(shard, number, min(len(pending), rowsPerBatch))
				filling[number] = into
				batches = append(batches, into)
			}
			following := e.next // add links the entry into another list
			into.add(id, e)
			e = following
		}
	}
	return batches
}

func (d *Domain) newBatch(shard, volumeNumber, capacity int) *batch {
	return &batch{
		volume:  Volume{Domain: d.name, Shard: shard, Number: volumeNumber},
		serial:  d.recorder.serials.Add(1),
		ids:     make([]string, 0, capacity),
		entries: make([]*entry, 0, capacity),
	}
}

func (b *batch) endsWith(id string) bool { return len(b.ids) > 0 && b.ids[len(b.ids)-1] == id }

func (b *batch) hasRoomFor(id string) bool { return len(b.ids) < rowsPerBatch || b.endsWith(id) }

// add must be given one id's entries one after another.
func (b *batch) add(id string, e *entry) {
	if !b.endsWith(id) {
		b.ids = append(b.ids, id)
		b.entries = append(b.entries, nil)
	}
	last := len(b.ids) - 1
	e.next = b.entries[last]
	b.entries[last] = e
	b.size++
}

// sendAll sends a shard's batches in order, and stops at the first that fails.
func (d *Domain) sendAll(ctx context.Context, s *shard) error {
	for len(s.unsent) > 0 {
		next := s.unsent[0]
		if err := d.send(ctx, next); err != nil {
			d.recorder.Failures.Add(1)
			return fmt.Errorf("domain %s: %w", d.name, err)
		}
		d.recorder.Held.Add(-next.size)
		d.held.Add(-next.size)
		s.unsent[0] = nil // or the slice's array would keep the batch alive
		s.unsent = s.unsent[1:]
	}
	return nil
}

// send reads the rows of a batch, adds to them, and writes them if nobody else has.
// It returns nil once the batch need not be sent again.
func (d *Domain) send(ctx context.Context, b *batch) error {
	r := d.recorder
	for range maxConflicts {
		m := merge{Recorder: r, domain: d, batch: b, now: r.Now()}
		err := m.prepare(ctx)
		if errors.Is(err, errApplied) {
			return nil // The next write or patrol lists its tables in the ledger.
		}
		if err != nil {
			return err
		}
		isInDoubt := !b.inDoubtSince.IsZero()
		if isInDoubt && m.now.Sub(b.inDoubtSince) > longestDoubt {
			// The store could no longer tell whether it has this. Too little is better than twice.
			r.Dropped.Add(b.size)
			d.drops.addBatch(b)
			return nil
		}

		b.lastHeader = m.write.Rows[0].Values[headerIndex]
		err = r.Store.Write(ctx, &m.write)
		if errors.Is(err, ErrConflict) {
			continue
		}
		if err != nil {
			if !isInDoubt {
				b.inDoubtSince = m.now
			}
			return err
		}
		r.Pooled.Add(m.pooledEntries)
		r.Dropped.Add(m.droppedRows)
		if m.droppedRows > 0 {
			d.drops.addBatch(b)
		}
		return nil
	}
	return ErrConflict
}
