package bucket

import "github.com/tollgate-rls/tollgate/backend"

// fixedWindow counts until its window ends at At, and expires then. Aux is its
// first use in that window. An expired bucket starts anew, so nothing here needs to move
// from one window to the next.
type fixedWindow struct{}

func (fixedWindow) start(b *Bucket, s *backend.Shape, now int64) {
	b.At = s.WindowEnd(now)
	b.Aux = now
}

func (fixedWindow) rescale(b *Bucket, s *backend.Shape) bool {
	if outgrows(b.Used, b, s) {
		return false
	}
	b.Used = repriced(b.Used, b, s)
	return true
}

func (w fixedWindow) rewind(b *Bucket, s *backend.Shape, now int64) bool {
	if b.Aux <= now+clockSlack {
		return false
	}
	w.start(b, s, now)
	return true
}

func (fixedWindow) advance(b *Bucket, _ *backend.Shape, _ int64) int64 {
	return b.Used
}

func (fixedWindow) charge(b *Bucket, r *backend.Request, _ int64) {
	b.Used = min(b.Used+r.Cost, backend.MaxTokens)
}

func (fixedWindow) refund(b *Bucket, _ *backend.Shape, cost int64, undoes backend.Reading) {
	// A charge from before this window's first use has lapsed, or has been reset.
	if undoes.At == 0 || undoes.At >= b.Aux {
		b.Used = max(b.Used-cost, 0)
	}
}

func (fixedWindow) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	if IsCycle(s) && carriedOver(b, s, b.At) > level {
		// The cycle's day has changed, and the days up to the new one are worth too little.
		return s.WindowEnd(b.At) - now
	}
	return b.At - now
}

func (fixedWindow) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	reset = b.At - now
	// A cycle that refunds have emptied still holds its days, or a change could have them again.
	holdsItsDays := IsCycle(s) && b.Aux < now
	if b.Used == 0 && !holdsItsDays {
		return reset, 0
	}
	return reset, reset
}
