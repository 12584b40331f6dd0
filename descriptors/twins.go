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

// displacedSuffix ends the key of a list's first twin if a stricter one follows.
const displacedSuffix = "~1"

// compileLimits compiles the limits of one node. mayCount is whether it can use
// envoyproxy/ratelimit's counters.
func compileLimits(sources []*config.Limit, mayCount bool) []*Limit {
	limits := make([]*Limit, 0, len(sources))
	for _, source := range sources {
		limit := compileLimit(source, mayCount && len(sources) == 1)
		limits = append(limits, limit)
		if len(sources) == 1 {
			break
		}
		if mirror := limit.placeAmongTwins(sources); mirror != nil {
			limits = append(limits, mirror)
		}
		limit.attachGuard() // under its final key
		// The only limit that denies would be in a counter if it stood alone.
		if mayCount && fitsCounter(source) && denies(source) &&
			!slices.ContainsFunc(sources, func(l *config.Limit) bool { return l != source && denies(l) }) {
			counter := compileLimit(source, true)
			counter.Label, counter.mirror, counter.guard = limit.Label, true, nil
			limits = append(limits, counter)
		}
	}
	return limits
}

func denies(l *config.Limit) bool { return l.OnExceeded.Action <= config.Delay && !l.OnExceeded.Shadow }

// placeAmongTwins gives a limit of a list its key. Twins after the first end
// theirs with ~ and their place. If that is the strictest, it is counted under
// both keys, and the second is returned as a mirror: earlier releases, which may
// share the store, know only the place.
func (l *Limit) placeAmongTwins(list []*config.Limit) (mirror *Limit) {
	if l.Per != nil {
		return nil
	}
	twins := slices.DeleteFunc(slices.Clone(list), func(other *config.Limit) bool { return other.Per != nil || keyEnd(other) != l.keyEnd })
	strictest := slices.MinFunc(twins, func(a, b *config.Limit) int {
		// A limit of 0 counts nothing, so the others' usage would be lost on it.
		return cmp.Or(trueFirst(a.Amount > 0, b.Amount > 0), trueFirst(!a.OnExceeded.Shadow, !b.OnExceeded.Shadow),
			cmp.Compare(max(a.OnExceeded.Action, config.Delay), max(b.OnExceeded.Action, config.Delay)), cmp.Compare(a.Amount, b.Amount))
	})
	place := slices.Index(twins, l.Limit) + 1
	if place > 1 {
		l.Label = cmp.Or(l.Name, l.Label+" #"+strconv.Itoa(place))
	}
	switch {
	case place == 1 && l.Limit != strictest:
		l.keyEnd += displacedSuffix
		// Its usage may be under the bare key, until the strictest restates that at
		// its own price. With another burst, the two prices could be the same.
		l.inherits = l.Algorithm != backend.Concurrent && l.Amount <= strictest.Amount && l.Burst == l.Amount && strictest.Burst == strictest.Amount
	case place > 1 && l.Limit == strictest:
		mirror = new(*l)
		mirror.keyEnd, mirror.mirror, mirror.guard = l.keyEnd+"~"+strconv.Itoa(place), true, nil
	case place > 1:
		l.keyEnd += "~" + strconv.Itoa(place)
	}
	return mirror
}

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
		if limit := b.Lines[i].Limit; limit.Amount > 0 && limit.shape.Algorithm != backend.Counter && b.Lines[i].charge == nil {
			b.order = append(b.order, i)
		}
	}
	// Charges, probes and refunds are ranked apart, so that none displaces another.
	byUse := func(i, j int) int {
		x, y := &b.Lines[i], &b.Lines[j]
		return cmp.Or(bytes.Compare(b.Requests[i].Key, b.Requests[j].Key), trueFirst(x.Hits > 0, y.Hits > 0),
			trueFirst(b.call.Descriptors[x.Item].Refund, b.call.Descriptors[y.Item].Refund))
	}
	byStrictness := func(i, j int) int {
		x, y := &b.Lines[i], &b.Lines[j]
		return cmp.Or(trueFirst(x.Enforced(), y.Enforced()), cmp.Compare(x.Limit.Amount, y.Limit.Amount), cmp.Compare(x.Limit.Burst, y.Limit.Burst))
	}
	slices.SortFunc(b.order, func(i, j int) int { return cmp.Or(byUse(i, j), byStrictness(i, j)) })

	for rest := b.order; len(rest) > 0; {
		first, previous, rank := rest[0], rest[0], int64(1)
		for rest = rest[1:]; len(rest) > 0 && byUse(first, rest[0]) == 0; previous, rest = rest[0], rest[1:] {
			if byStrictness(previous, rest[0]) != 0 {
				rank++
			}
			if r, start := &b.Requests[rest[0]], len(b.keys); rank > 1 {
				b.keys = strconv.AppendInt(append(append(b.keys, r.Key...), '^'), rank, 10)
				r.Key = b.keys[start:len(b.keys):len(b.keys)]
			}
		}
	}
}

// mayHaveTwins reports whether two descriptors could bring one key different amounts.
func (b *Bill) mayHaveTwins() bool {
	sharer := -1
	for i := 0; i < len(b.Lines) && len(b.Items) > 1; i++ {
		switch line := &b.Lines[i]; {
		case line.Limit.overridden:
			return true
		case line.Limit.Per == nil && line.Holder == Nobody:
		case sharer >= 0 && sharer != line.Item:
			return true
		default:
			sharer = line.Item
		}
	}
	return false
}
