package bucket

import (
	"cmp"

	"github.com/tollgate-rls/tollgate/backend"
)

// slidingWindow counts in the window that ends at At, and adds the previous
// window's count, Aux, in proportion to how much of the current one is left. That
// takes the previous window's charges to have been even, which is its only error.
type slidingWindow struct{}

func (slidingWindow) start(b *Bucket, s *backend.Shape, now int64) {
	b.At = s.WindowEnd(now)
}

func (slidingWindow) rescale(b *Bucket, s *backend.Shape) bool {
	if outgrows(max(b.Used, b.Aux), b, s) {
		return false
	}
	b.Used = repriced(b.Used, b, s)
	b.Aux = repriced(b.Aux, b, s)
	return true
}

func (w slidingWindow) rewind(b *Bucket, s *backend.Shape, now int64) bool {
	windowStart := b.At - s.Period
	if windowStart <= now+clockSlack {
		return false
	}
	w.start(b, s, now)
	return true
}

func (slidingWindow) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	// One step is enough, since the bucket expires when the next window ends.
	if now >= b.At {
		b.Aux = b.Used
		b.Used = 0
		b.At += s.Period
	}
	// An overdraft ends with its window, so no more than the capacity is carried over.
	previous := min(b.Aux, s.Capacity)
	// More than a period is left if the clock has stepped back to before the window.
	left := min(b.At-now, s.Period)
	carried, fraction := mulDiv(previous, left, s.Period)
	// A part of a token counts as a whole one, which errs towards denying.
	return b.Used + carried + min(fraction, 1)
}

// countOf returns the count that holds a charge made at a time, or nil if it has lapsed.
func (slidingWindow) countOf(b *Bucket, s *backend.Shape, at int64) *int64 {
	switch {
	case at >= b.At-s.Period:
		return &b.Used
	case at >= b.At-2*s.Period:
		return &b.Aux
	}
	return nil
}

func (w slidingWindow) charge(b *Bucket, r *backend.Request, _ int64) {
	count := cmp.Or(w.countOf(b, r.Shape, r.Undoes.At), &b.Used)
	*count = min(*count+r.Cost, backend.MaxTokens)
}

func (w slidingWindow) refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading) {
	if undoes.At == 0 {
		// What the current window cannot give back comes off the previous one.
		rest := max(cost-b.Used, 0)
		b.Used = max(b.Used-cost, 0)
		b.Aux = max(b.Aux-rest, 0)
		return
	}
	if count := w.countOf(b, s, undoes.At); count != nil {
		*count = max(*count-cost, 0)
	}
}

func (slidingWindow) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	// The previous count fades to nothing by the end of this window, and must come down to
	// the room that the current count leaves.
	end := b.At
	fading := min(b.Aux, s.Capacity)
	room := level - b.Used
	if room < 0 {
		// The current count is too much by itself, and it fades only in the next window.
		end = b.At + s.Period
		fading = min(b.Used, s.Capacity)
		room = level
	}
	// early is how long before that end the fading count fits.
	early := s.Period
	if fading > room {
		early, _ = mulDiv(room, s.Period, fading)
	}
	return max(end-early-now, 0)
}

func (slidingWindow) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	reset = b.At - now
	switch {
	case b.Used > 0:
		// The count is needed for as long as it is the previous window's, too.
		return reset, reset + s.Period
	case b.Aux > 0:
		return reset, reset
	}
	return reset, 0
}
