package bucket

import (
	"cmp"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

// An Entry is one charge in a sliding log.
type Entry struct{ At, Tokens int64 }

const (
	// finePrice is the least at which a lower limit's costs lose next to nothing to rounding.
	finePrice = 1e5
	// longestWalk bounds the entries that are read to work out a wait.
	longestWalk = 128
)

// slidingLog remembers each charge for one period, oldest first. Used is their sum.
type slidingLog struct{}

func (slidingLog) start(*Bucket, *backend.Shape, int64) {}

func (slidingLog) rescale(b *Bucket, s *backend.Shape) bool {
	// Restating every entry is slow, so a log stays at the price of its highest limit.
	if outgrows(b.Used, b, s) || s.Price > b.Price && b.Price >= finePrice {
		return false
	}
	b.Used, b.Log = 0, slices.Clone(b.Log)
	for i := range b.Log {
		b.Log[i].Tokens = repriced(b.Log[i].Tokens, b, s)
		b.Used += b.Log[i].Tokens
	}
	dropEmptyEnd(b)
	return true
}

func dropEmptyEnd(b *Bucket) {
	for n := len(b.Log); n > 0 && b.Log[n-1].Tokens == 0; n-- {
		b.Log = slices.Clip(b.Log[:n-1])
	}
}

func (slidingLog) rewind(b *Bucket, _ *backend.Shape, now int64) bool {
	if len(b.Log) == 0 || b.Log[len(b.Log)-1].At <= now+clockSlack {
		return false
	}
	ahead := b.Log[len(b.Log)-1].At - now
	b.Log = slices.Clone(b.Log)
	for i := range b.Log {
		b.Log[i].At -= ahead
	}
	return true
}

func (slidingLog) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	for len(b.Log) > 0 && b.Log[0].At+s.Period <= now {
		b.Used, b.Log = b.Used-b.Log[0].Tokens, b.Log[1:]
	}
	return b.Used
}

func (slidingLog) charge(b *Bucket, _ *backend.Shape, now, cost, beside int64) {
	b.Used += cost
	i, joins := slices.BinarySearchFunc(b.Log, beside, compareTime)
	if joins {
		b.Log = withAdded(b.Log, i, cost)
	}
	// An overdraft past MaxTokens comes off the oldest charges.
	for b.Used > backend.MaxTokens {
		excess := min(b.Used-backend.MaxTokens, b.Log[0].Tokens)
		if b.Used -= excess; excess == b.Log[0].Tokens {
			b.Log = b.Log[1:]
		} else {
			b.Log = withAdded(b.Log, 0, -excess)
		}
	}
	if joins {
		return
	}
	entry := Entry{At: now, Tokens: cost}
	if n := len(b.Log); n > 0 {
		entry.At = max(now, b.Log[n-1].At)
		if n >= backend.MaxLogEntries {
			entry.Tokens += b.Log[n-1].Tokens
			b.Log = slices.Clip(b.Log[:n-1])
		}
	}
	b.Log = append(b.Log, entry)
}

func compareTime(e Entry, at int64) int { return cmp.Compare(e.At, at) }

func withAdded(log []Entry, i int, tokens int64) []Entry {
	log = slices.Clone(log)
	log[i].Tokens += tokens
	return log
}

func (slidingLog) refund(b *Bucket, _ *backend.Shape, cost int64, undoes backend.Reading) {
	from, to := 0, len(b.Log)
	if undoes.At != 0 {
		from, _ = slices.BinarySearchFunc(b.Log, undoes.At, compareTime)
		to, _ = slices.BinarySearchFunc(b.Log, undoes.At+1, compareTime)
	}
	b.Log = slices.Clone(b.Log)
	for i := to - 1; i >= from && cost > 0; i-- {
		back := min(cost, b.Log[i].Tokens)
		b.Log[i].Tokens, b.Used, cost = b.Log[i].Tokens-back, b.Used-back, cost-back
	}
	dropEmptyEnd(b)
}

func (slidingLog) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	lapsing, used := 0, b.Used
	for ; used > level && lapsing < longestWalk; lapsing++ {
		used -= b.Log[lapsing].Tokens
	}
	if used > level {
		// The rest are taken to be of one size.
		lapsing += int(math.Ceil(float64(len(b.Log)-lapsing) * (float64(used-level) / float64(used))))
	}
	if lapsing == 0 {
		return 0
	}
	return b.Log[lapsing-1].At + s.Period - now
}

func (slidingLog) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	if len(b.Log) > 0 {
		reset = b.Log[len(b.Log)-1].At + s.Period - now
	}
	return reset, reset
}
