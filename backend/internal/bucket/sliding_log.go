package bucket

import (
	"cmp"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// At a stored price of finePrice or more, a lower limit's costs can be converted to it
	// and lose next to nothing to rounding.
	finePrice = 1e5
	// longestWalk bounds the entries that are read to work out a wait.
	longestWalk = 128
)

// slidingLog remembers each charge for one period, oldest first. Used is their sum.
// It is exact up to MaxLogEntries charges, and past that errs towards denying.
type slidingLog struct{}

func (slidingLog) start(*Bucket, *backend.Shape, int64) {}

func (slidingLog) rescale(b *Bucket, s *backend.Shape) bool {
	// Restating every entry is slow, so a log stays at the price of its highest limit.
	canStay := lowersLimit(b, s) && b.Price >= finePrice
	if outgrows(b.Used, b, s) || canStay {
		return false
	}
	// Each entry rounds by itself, so the sum is made anew.
	b.Used = 0
	b.Log = slices.Clone(b.Log)
	for i := range b.Log {
		b.Log[i].Tokens = repriced(b.Log[i].Tokens, b, s)
		b.Used += b.Log[i].Tokens
	}
	dropEmptyEnd(b)
	return true
}

// dropEmptyEnd drops the newest entries while they hold nothing, since the newest says
// when the bucket is full again.
func dropEmptyEnd(b *Bucket) {
	for len(b.Log) > 0 && newest(b).Tokens == 0 {
		dropNewest(b)
	}
}

// newest returns the last entry of a log that is not empty.
func newest(b *Bucket) Entry { return b.Log[len(b.Log)-1] }

// dropNewest clips the log, or the next append would overwrite a snapshot's entry.
func dropNewest(b *Bucket) { b.Log = slices.Clip(b.Log[:len(b.Log)-1]) }

func (slidingLog) rewind(b *Bucket, _ *backend.Shape, now int64) bool {
	if len(b.Log) == 0 || newest(b).At <= now+clockSlack {
		return false
	}
	// The newest charge is taken to have been made just now, and the rest keep their distances.
	ahead := newest(b).At - now
	b.Log = slices.Clone(b.Log)
	for i := range b.Log {
		b.Log[i].At -= ahead
	}
	return true
}

func (slidingLog) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	for len(b.Log) > 0 && b.Log[0].At+s.Period <= now {
		b.Used -= b.Log[0].Tokens
		b.Log = b.Log[1:]
	}
	return b.Used
}

func (slidingLog) charge(b *Bucket, r *backend.Request, now int64) {
	b.Used += r.Cost
	i, joins := slices.BinarySearchFunc(b.Log, r.Undoes.At, compareTime)
	if joins {
		b.Log = withAdded(b.Log, i, r.Cost)
	}
	trimOverdraft(b)
	if !joins {
		appendCharge(b, now, r.Cost)
	}
}

// trimOverdraft takes what is past MaxTokens off the oldest charges, so that the bucket
// stays overdrawn for as long as the newest say.
func trimOverdraft(b *Bucket) {
	for b.Used > backend.MaxTokens {
		excess := min(b.Used-backend.MaxTokens, b.Log[0].Tokens)
		b.Used -= excess
		if excess == b.Log[0].Tokens {
			b.Log = b.Log[1:]
		} else {
			b.Log = withAdded(b.Log, 0, -excess)
		}
	}
}

func appendCharge(b *Bucket, now, cost int64) {
	entry := Entry{At: now, Tokens: cost}
	if len(b.Log) > 0 {
		// The log must stay in order when the clock has stepped back within clockSlack.
		entry.At = max(now, newest(b).At)
	}
	if len(b.Log) >= backend.MaxLogEntries {
		// The newest entry joins this one, and so lapses later than it would have.
		entry.Tokens += newest(b).Tokens
		dropNewest(b)
	}
	b.Log = append(b.Log, entry)
}

func compareTime(e Entry, at int64) int { return cmp.Compare(e.At, at) }

// withAdded returns a copy of a log in which one entry has more tokens.
func withAdded(log []Entry, i int, tokens int64) []Entry {
	log = slices.Clone(log)
	log[i].Tokens += tokens
	return log
}

func (slidingLog) refund(b *Bucket, _ *backend.Shape, cost int64, undoes backend.Reading) {
	from := 0
	to := len(b.Log)
	if undoes.At != 0 {
		// Charges of one instant cannot be told apart, so any of them may give it back.
		from, _ = slices.BinarySearchFunc(b.Log, undoes.At, compareTime)
		to, _ = slices.BinarySearchFunc(b.Log, undoes.At+1, compareTime)
	}
	b.Log = slices.Clone(b.Log)
	for i := to - 1; i >= from; i-- {
		if cost <= 0 {
			break
		}
		back := min(cost, b.Log[i].Tokens)
		b.Log[i].Tokens -= back
		b.Used -= back
		cost -= back
	}
	dropEmptyEnd(b)
}

func (slidingLog) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	// lapsing counts the oldest entries that must go before the level is reached.
	lapsing := 0
	used := b.Used
	for used > level && lapsing < longestWalk {
		used -= b.Log[lapsing].Tokens
		lapsing++
	}
	if used > level {
		// The rest are taken to be of one size.
		unread := float64(len(b.Log) - lapsing)
		excessPart := float64(used-level) / float64(used)
		lapsing += int(math.Ceil(unread * excessPart))
	}
	if lapsing == 0 {
		return 0
	}
	return b.Log[lapsing-1].At + s.Period - now
}

func (slidingLog) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	if len(b.Log) > 0 {
		reset = newest(b).At + s.Period - now
	}
	return reset, reset
}
