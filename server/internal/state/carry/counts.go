package carry

import (
	"math"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A kind is how a bucket regains its tokens. The store in memory keeps neither a bucket's key
// nor its algorithm, so the kind is read from the numbers, which each algorithm sets in its own way.
type kind int

const (
	steady kind = iota // a token or leaky bucket
	fixedWindow
	slidingWindow
	slidingLog
)

func kindOf(b storage.Bucket) kind {
	// A log has its times in its entries.
	if b.At == 0 {
		return slidingLog
	}
	// A fixed window expires as it ends. So does a sliding one that has only its previous count.
	if b.At == b.Expires {
		if b.Used > 0 || b.IsCycle {
			return fixedWindow
		}
		return slidingWindow
	}
	// Any other sliding window ends at a multiple of its period, and expires a period later.
	period := b.Expires - b.At
	if period%microsPerSecond == 0 && b.At%period == 0 {
		return slidingWindow
	}
	return steady
}

// mayBeGuard reports whether a bucket from memory may be an acceleration guard, which looks
// like a steady one. A guard lasts for whole seconds, and has its phase in the low bits of Aux.
func mayBeGuard(b storage.Bucket) bool {
	const phases = 4
	return kindOf(b) == steady && b.Aux%phases != 0 && (b.Expires-b.At)%microsPerSecond == 0
}

// cycleMemory is how long a store keeps a billing cycle after its end, in microseconds.
const cycleMemory = 32 * 24 * 3600 * microsPerSecond

// keptUntil returns when a store may forget a bucket.
func keptUntil(b storage.Bucket) int64 {
	if b.IsCycle && b.Used > 0 {
		return b.Expires + cycleMemory
	}
	return b.Expires
}

// counts are the tokens that a bucket has in use. A log has a count for the time of each
// charge, and the other kinds have these.
type counts map[int64]int64

const (
	current  = 0
	previous = 1 // of a sliding window
)

// countsOf returns a bucket's counts at a time, in tokens of a price.
func countsOf(b storage.Bucket, price float64, now int64) counts {
	c := counts{}
	if b.Expires <= now {
		return c
	}
	switch kindOf(b) {
	case steady:
		// The rate is not stored, but the bucket expires when it has regained everything.
		left := float64(b.Expires-now) / float64(b.Expires-b.At)
		c[current] = int64(float64(b.Used) * min(left, 1))
	case fixedWindow:
		c[current] = b.Used
	case slidingWindow:
		b = inWindowOf(b, now)
		c[current] = b.Used
		c[previous] = b.Aux
	case slidingLog:
		for _, entry := range b.Log {
			c[entry.At] += entry.Tokens
		}
	}
	for slot, tokens := range c {
		// The bound only keeps the conversion from overflowing.
		c[slot] = int64(min(float64(tokens)*(price/b.Price), math.MaxInt64/4))
	}
	return c
}

// inWindowOf moves a sliding window that has not expired on to the window that a time is in.
func inWindowOf(b storage.Bucket, now int64) storage.Bucket {
	if now >= b.At {
		b.Aux = b.Used
		b.Used = 0
		b.At = b.Expires
	}
	return b
}
