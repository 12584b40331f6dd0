package descriptors

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A key does not name its limit's amount, so two limits can come to the same one:
// a warning level beside a hard limit, or two overrides in one call. Each of these
// twins needs its own bucket. The strictest keeps the bare key, which is the one it
// has when it stands alone, so its usage does not depend on its company.
//
// Twins in one node's list are told apart when the rules are compiled, by a ~ and a number.
// Those that only a call brings together are told apart when it is priced, by a ^ and a number.

// displacedSuffix ends the key of a list's first twin if a stricter one follows.
const displacedSuffix = "~1"

// compileLimits compiles the limits of one node. mayCount is whether it can use
// envoyproxy/ratelimit's counters. A limit that has a second key is followed by its copy.
func compileLimits(sources []*config.Limit, mayCount bool) []*Limit {
	if len(sources) == 1 {
		return []*Limit{compileLimit(sources[0], mayCount)}
	}
	limits := make([]*Limit, 0, len(sources))
	for _, source := range sources {
		limit := compileLimit(source, neverCount)
		second := limit.keyAmongTwins(sources)
		limit.attachGuard() // under its final key and label
		limits = append(limits, limit)
		if second != nil {
			limits = append(limits, second)
		}

		// The only limit that denies would be in a counter if it stood alone. It is counted
		// there too, so that adding a limit that only warns does not lose its usage.
		if mayCount && fitsCounter(source) && isOnlyOneThatDenies(source, sources) {
			counter := compileLimit(source, mayCount)
			counter.Label = limit.Label
			counter.markAsSecondKey()
			limits = append(limits, counter)
		}
	}
	return limits
}

func isOnlyOneThatDenies(limit *config.Limit, list []*config.Limit) bool {
	return denies(limit) && !slices.ContainsFunc(list, func(other *config.Limit) bool { return other != limit && denies(other) })
}

// markAsSecondKey makes l a further bucket for the limit before it, which alone has the guard.
func (l *Limit) markAsSecondKey() {
	l.secondKey = true
	l.guard = nil
}

// keyAmongTwins gives a limit of a list its key. Twins after the first end theirs with ~ and
// their position. If one of those is the strictest, it is counted under both that key and the
// bare one, and a copy for the second is returned: earlier releases, which may share the store,
// know only the position.
func (l *Limit) keyAmongTwins(list []*config.Limit) (second *Limit) {
	// A limit with per has its name in its key, and so has no twin in a list.
	if l.Per != nil {
		return nil
	}
	twins := slices.DeleteFunc(slices.Clone(list), func(other *config.Limit) bool {
		return other.Per != nil || keyEnd(other) != l.keyEnd
	})
	strictest := slices.MinFunc(twins, strictestFirst)
	position := slices.Index(twins, l.Limit) + 1

	if position == 1 {
		if l.Limit != strictest {
			l.keyEnd += displacedSuffix
			l.inherits = l.canInheritFrom(strictest)
		}
		return nil
	}

	// Twins have the same period, which is the label of those without a name.
	l.Label = cmp.Or(l.Name, l.Label+" #"+strconv.Itoa(position))
	suffix := "~" + strconv.Itoa(position)
	if l.Limit != strictest {
		l.keyEnd += suffix
		return nil
	}
	// Those releases have no action: shadow, so they would not have put it after one. And the
	// bucket at its position may hold what a trial counted there.
	if !slices.ContainsFunc(twins[:position-1], func(other *config.Limit) bool { return !other.OnExceeded.Shadow }) {
		return nil
	}
	second = new(*l)
	second.keyEnd += suffix
	second.markAsSecondKey()
	return second
}

// canInheritFrom reports whether a displaced first twin can tell its own usage under the bare
// key. That may be there until the strictest restates it at its own price, so it is known by its
// price. With a burst other than the amount, the two prices could be the same.
func (l *Limit) canInheritFrom(strictest *config.Limit) bool {
	burstsAreAmounts := l.Burst == l.Amount && strictest.Burst == strictest.Amount
	return !l.countsPlaces() && l.Amount <= strictest.Amount && burstsAreAmounts
}

// strictestFirst orders the twins of a list.
func strictestFirst(a, b *config.Limit) int {
	return cmp.Or(
		// A limit of 0 counts nothing, so the others' usage would be lost on it.
		trueFirst(a.Amount > 0, b.Amount > 0),
		trueFirst(!a.OnExceeded.Shadow, !b.OnExceeded.Shadow),
		cmp.Compare(leniency(a.OnExceeded.Action), leniency(b.OnExceeded.Action)),
		cmp.Compare(a.Amount, b.Amount),
	)
}

// leniency ranks an action by what it lets a call over the limit have. The ranks decide keys, so
// they must not change.
func leniency(action config.Action) int {
	const stopsCall, degradesCall, onlyFlagsCall = 0, 1, 2
	switch action {
	case config.Deny, config.Delay:
		return stopsCall
	case config.Degrade:
		return degradesCall
	default:
		return onlyFlagsCall
	}
}

// trueFirst is cmp.Compare for an order in which true comes before false.
func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// separateTwins gives a bucket to each amount at which this call uses one key.
// Keys after the strictest's end with ^ and their rank.
func (b *Bill) separateTwins() {
	if !b.mayHaveTwins() {
		return
	}
	b.order = b.order[:0]
	for i := range b.Lines {
		// A limit of 0 and a look count nothing, a counter's key is envoyproxy/ratelimit's, and
		// a key from a receipt already has its rank.
		line := &b.Lines[i]
		counts := line.Limit.Amount > 0 && !line.OnlyLooks
		if counts && !line.Limit.isCounter() && line.charge == nil {
			b.order = append(b.order, i)
		}
	}
	slices.SortFunc(b.order, func(i, j int) int { return cmp.Or(b.compareUse(i, j), b.compareStrictness(i, j)) })

	// Each run of lines with the same use is now adjacent, with its strictest first. That one's
	// key is never changed, so the others are compared with it.
	runStart := 0
	rank := 1
	for n := 1; n < len(b.order); n++ {
		line := b.order[n]
		if b.compareUse(b.order[runStart], line) != 0 {
			runStart = n
			rank = 1
			continue
		}
		// Lines that are equally strict have the same price, and do share a bucket.
		if b.compareStrictness(b.order[n-1], line) != 0 {
			rank++
		}
		if rank > 1 {
			b.addRankToKey(&b.Requests[line], rank)
		}
	}
}

// compareUse orders two lines by their key and what they do to it. Charges, probes and refunds
// are ranked apart, so that none displaces another.
func (b *Bill) compareUse(i, j int) int {
	x := &b.Lines[i]
	y := &b.Lines[j]
	return cmp.Or(
		bytes.Compare(b.Requests[i].Key, b.Requests[j].Key),
		trueFirst(x.Hits > 0, y.Hits > 0),
		trueFirst(b.descriptorOf(x).Refund, b.descriptorOf(y).Refund),
	)
}

// compareStrictness orders two lines with the stricter first.
func (b *Bill) compareStrictness(i, j int) int {
	x := &b.Lines[i]
	y := &b.Lines[j]
	return cmp.Or(
		trueFirst(x.Enforced(), y.Enforced()),
		cmp.Compare(x.Limit.Amount, y.Limit.Amount),
		cmp.Compare(x.Limit.Burst, y.Limit.Burst),
	)
}

// addRankToKey writes a request's key again, since the next key leaves it no room to grow.
func (b *Bill) addRankToKey(r *backend.Request, rank int) {
	start := len(b.keys)
	b.keys = append(b.keys, r.Key...)
	b.keys = append(b.keys, '^')
	b.keys = strconv.AppendInt(b.keys, int64(rank), 10)
	r.Key = b.keysFrom(start)
}

// mayHaveTwins reports whether two descriptors could bring one key different amounts. It spares
// most calls the sort.
func (b *Bill) mayHaveTwins() bool {
	if len(b.Items) < 2 {
		return false
	}
	const none = -1
	sharingItem := none
	for i := range b.Lines {
		line := &b.Lines[i]
		if line.Limit.overridden {
			return true
		}
		// Such a key names its descriptor, and the same descriptor meets the same limits.
		if line.Limit.Per == nil && line.Holder == Nobody {
			continue
		}
		if sharingItem != none && sharingItem != line.Item {
			return true
		}
		sharingItem = line.Item
	}
	return false
}
