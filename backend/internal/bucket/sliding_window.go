package bucket

import (
	"cmp"

	"github.com/tollgate-rls/tollgate/backend"
)

// slidingWindow counts in the window that ends at At, and adds the previous
// window's count, Aux, in proportion to how much of the current one is left.
type slidingWindow struct{}

func (slidingWindow) start(b *Bucket, s *backend.Shape, now int64) {
	b.At = s.WindowEnd(now)
}

func (slidingWindow) rescale(b *Bucket, s *backend.Shape) bool {
	if outgrows(max(b.Used, b.Aux), b, s) {
		return false
	}
	b.Used, b.Aux = repriced(b.Used, b, s), repriced(b.Aux, b, s)
	return true
}

func (w slidingWindow) rewind(b *Bucket, s *backend.Shape, now int64) bool {
	if b.At-s.Period <= now+clockSlack {
		return false
	}
	w.start(b, s, now)
	return true
}

func (slidingWindow) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	// One step is enough, since the bucket expires when the next window ends.
	if now >= b.At {
		b.Used, b.Aux, b.At = 0, b.Used, b.At+s.Period
	}
	// An overdraft ends with its window.
	carried, fraction := mulDiv(min(b.Aux, s.Capacity), min(b.At-now, s.Period), s.Period)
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

func (w slidingWindow) charge(b *Bucket, s *backend.Shape, _, cost, beside int64) {
	count := cmp.Or(w.countOf(b, s, beside), &b.Used)
	*count = min(*count+cost, backend.MaxTokens)
}

func (w slidingWindow) refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading) {
	if undoes.At == 0 {
		b.Used, b.Aux = max(b.Used-cost, 0), max(b.Aux-max(cost-b.Used, 0), 0)
	} else if count := w.countOf(b, s, undoes.At); count != nil {
		*count = max(*count-cost, 0)
	}
}

func (slidingWindow) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	end, fading, room := b.At, min(b.Aux, s.Capacity), level-b.Used
	if room < 0 {
		end, fading, room = b.At+s.Period, min(b.Used, s.Capacity), level
	}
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
		return reset, reset + s.Period
	case b.Aux > 0:
		return reset, reset
	}
	return reset, 0
}
