package bucket

import "github.com/tollgate-rls/tollgate/backend"

// slidingWindow counts in the window that ends at At, and adds the previous
// window's count, Aux, in proportion to how much of the current one is left.
type slidingWindow struct{}

func (slidingWindow) start(b *Bucket, s *backend.Shape, now int64) {
	b.At = s.WindowEnd(now)
}

func (slidingWindow) rescale(b *Bucket, s *backend.Shape) {
	b.Used, b.Aux = repriced(b.Used, b, s), repriced(b.Aux, b, s)
}

func (slidingWindow) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	// One step is enough, since the bucket expires when the next window ends.
	if now >= b.At {
		// An overdraft ends with its window.
		b.Used, b.Aux, b.At = 0, min(b.Used, s.Capacity), b.At+s.Period
	}
	carried, fraction := mulDiv(b.Aux, min(b.At-now, s.Period), s.Period)
	return b.Used + carried + min(fraction, 1)
}

func (slidingWindow) charge(b *Bucket, _ *backend.Shape, _, cost int64) {
	b.Used = min(b.Used+cost, backend.MaxTokens)
}

func (slidingWindow) refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading) {
	if undoes.At == 0 || undoes.At >= b.At-s.Period {
		current := min(cost, b.Used)
		b.Used, cost = b.Used-current, cost-current
	}
	if undoes.At == 0 {
		b.Aux = max(b.Aux-cost, 0)
	}
}

func (slidingWindow) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	end, fading, room := b.At, b.Aux, level-b.Used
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
