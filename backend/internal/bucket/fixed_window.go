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

func (fixedWindow) until(b *Bucket, _ *backend.Shape, now, _ int64) int64 {
	return b.At - now
}

func (fixedWindow) horizon(b *Bucket, _ *backend.Shape, now int64) (reset, keep int64) {
	reset = b.At - now
	if b.Used == 0 {
		return reset, 0
	}
	return reset, reset
}
