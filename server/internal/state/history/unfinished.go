package history

import (
	"context"
	"time"
)

// A restore comes in steps, and can be cut off. Until its last step the history is only a part of
// what it should be, so the ledger gives it a gap, which reports and backups then refuse.

const unfinishedRestore = "a restore has begun and not finished"

// restoreTimes say whether a restore is under way: it is while Begun is after Ended.
type restoreTimes struct {
	Begun time.Time `json:"begun,omitzero"`
	Ended time.Time `json:"ended,omitzero"`
}

func (t *restoreTimes) add(other restoreTimes) {
	t.Begun = later(t.Begun, other.Begun)
	t.Ended = later(t.Ended, other.Ended)
}

// gap returns false unless a restore is under way.
func (t *restoreTimes) gap() (Gap, bool) {
	return newGap(everyDomain, time.Time{}, t.Begun, unfinishedRestore), t.Begun.After(t.Ended)
}

// BeginRestore tells every replica that the history is not whole until EndRestore.
func (r *Recorder) BeginRestore(ctx context.Context) error {
	now := r.ledger.now().UTC()
	r.ledger.change(func(b *book) {
		// The last one may have ended by a clock that is ahead of this replica's.
		b.restore.add(restoreTimes{Begun: later(now, b.restore.Ended.Add(time.Nanosecond))})
	})
	return r.ledger.sync(ctx)
}

// EndRestore ends what BeginRestore began, on any replica.
func (r *Recorder) EndRestore(ctx context.Context) error {
	r.ledger.change(func(b *book) { b.restore.add(restoreTimes{Ended: b.restore.Begun}) })
	return r.ledger.sync(ctx)
}
