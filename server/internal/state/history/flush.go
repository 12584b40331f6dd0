package history

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// FlushInterval leaves two seconds of the ten within which usage is to be written.
	FlushInterval = 8 * time.Second
	// Shards take turns, so that the store's load is even.
	shardsPerTurn = 16
	// rowsPerBatch keeps each of Redis's scripts to about a millisecond.
	rowsPerBatch = 200
	// Each conflict is another replica's success, so they soon end.
	maxConflicts = 20
	retryPause   = 200 * time.Millisecond
)

// A batch is usage that is added to a volume in one write. It never changes, so that
// its serial means the same usage however often it is sent.
type batch struct {
	volume  Volume
	serial  int64
	ids     []string
	entries []*entry // for each id, a list

	size int64 // entries in all
	// firstSent is when a write first failed in a way that may have applied it.
	firstSent time.Time
	// lastHeader is the header of the latest write.
	lastHeader string
}

// Run writes usage until ctx ends. It sleeps until some domain keeps history.
func (r *Recorder) Run(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-r.wanted:
	}
	const turns = Shards / shardsPerTurn
	ticker := time.NewTicker(FlushInterval / turns)
	defer ticker.Stop()
	var warnedAt time.Time
	var warnedOf int64
	// Replicas that start together begin at different shards.
	for turn := rand.IntN(turns); ; turn = (turn + 1) % turns {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		err := r.flushShards(ctx, turn*shardsPerTurn, shardsPerTurn)
		if err != nil && ctx.Err() == nil && r.Now().Sub(warnedAt) >= time.Minute {
			r.Log.Warn("cannot write usage history; it is held, and will be tried again", "held", r.Held.Load(), "error", err)
			warnedAt = r.Now()
		}
		// The first loss is logged, and then each doubling.
		if dropped := r.Dropped.Load(); dropped > 2*warnedOf {
			r.Log.Error("usage is missing from the history", "dropped", dropped, "held", r.Held.Load())
			warnedOf = dropped
		}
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
		if cause == nil || ctx.Err() == nil {
			cause = err
		}
		select {
		case <-ctx.Done():
			return cause
		case <-time.After(retryPause):
		}
	}
	return nil
}

func (r *Recorder) flushShards(ctx context.Context, first, count int) error {
	var flushes errgroup.Group
	flushes.SetLimit(shardsPerTurn)
	for _, book := range *r.books.Load() {
		for shard := first; shard < first+count && r.Held.Load() > 0; shard++ {
			flushes.Go(func() error { return book.flush(ctx, shard) })
		}
	}
	return flushes.Wait()
}

func (b *Book) flush(ctx context.Context, shard int) error {
	s := &b.shards[shard]
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := b.sendAll(ctx, s); err != nil {
		return err
	}
	s.unsent = b.makeBatches(shard, s.takePending())
	return b.sendAll(ctx, s)
}

func (b *Book) makeBatches(shard int, pending map[string]*entry) (batches []*batch) {
	filling := map[int]*batch{} // by volume
	for id, e := range pending {
		for e != nil {
			number, following := e.hour/hoursPerDay/daysPerVolume, e.next
			into := filling[number]
			if into == nil || len(into.ids) == rowsPerBatch && into.ids[rowsPerBatch-1] != id {
				room := min(len(pending), rowsPerBatch)
				into = &batch{
					volume: Volume{b.domain, shard, number}, serial: b.recorder.serials.Add(1),
					ids: make([]string, 0, room), entries: make([]*entry, 0, room),
				}
				filling[number], batches = into, append(batches, into)
			}
			into.add(id, e)
			e = following
		}
	}
	return batches
}

// add must be given one id's entries one after another.
func (b *batch) add(id string, e *entry) {
	if len(b.ids) == 0 || b.ids[len(b.ids)-1] != id {
		b.ids, b.entries = append(b.ids, id), append(b.entries, nil)
	}
	list := &b.entries[len(b.ids)-1]
	e.next, *list = *list, e
	b.size++
}

func (b *Book) sendAll(ctx context.Context, s *shard) error {
	for len(s.unsent) > 0 {
		if err := b.send(ctx, s.unsent[0]); err != nil {
			b.recorder.Failures.Add(1)
			return fmt.Errorf("domain %s: %w", b.domain, err)
		}
		b.recorder.Held.Add(-s.unsent[0].size)
		s.unsent[0], s.unsent = nil, s.unsent[1:]
	}
	return nil
}

// send reads the rows of a batch, adds to them, and writes them if nobody else has.
func (b *Book) send(ctx context.Context, batch *batch) error {
	r := b.recorder
	for range maxConflicts {
		m := merge{Book: b, batch: batch, now: r.Now()}
		if err := m.prepare(ctx); errors.Is(err, errApplied) {
			return nil
		} else if err != nil {
			return err
		}
		if !batch.firstSent.IsZero() && m.now.Sub(batch.firstSent) > WriteMemory-time.Hour {
			// The store could no longer tell whether it has this. Too little is better than twice.
			r.Dropped.Add(batch.size)
			return nil
		}
		batch.lastHeader = m.write.Rows[0].Values[0]
		switch err := r.Store.Write(ctx, &m.write); {
		case err == nil:
			r.Pooled.Add(m.pooled)
			r.Dropped.Add(m.dropped)
			return nil
		case !errors.Is(err, ErrConflict):
			if batch.firstSent.IsZero() {
				batch.firstSent = m.now
			}
			return err
		}
	}
	return ErrConflict
}
