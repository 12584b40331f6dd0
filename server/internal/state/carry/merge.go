package carry

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// maxLedgerParts bounds the other stores that a bucket remembers having usage from.
const maxLedgerParts = 8

// A holding is what the store that is restored to has of one bucket.
type holding struct {
	part
	ledger []part
}

// merge adds to the bucket what it lacks of a record's parts, and reports whether the bucket or
// its ledger has changed.
func (h *holding) merge(parts []part, now int64) (changed bool) {
	carried := parts[0].Bucket
	switch {
	case keptUntil(carried) <= now:
		return false
	case h.Expires <= now:
		// A bucket with no usage has none to count twice. Of two ended cycles, the later stays.
		if carried.Expires <= h.Expires {
			return false
		}
		h.Bucket = carried
		h.ledger = nil
		changed = true
	case carried.Expires <= now, kindOf(carried) != kindOf(h.Bucket), mayBeGuard(carried):
		return false
	default:
		lacking := h.lacking(parts, now)
		changed = len(lacking) > 0
		if changed {
			h.add(lacking, carried, now)
		}
	}

	before := encodeLedger(h.ledger)
	h.note(parts, now)
	return changed || encodeLedger(h.ledger) != before
}

// lacking returns the counts of a record that the bucket does not hold yet.
func (h *holding) lacking(parts []part, now int64) counts {
	carried := parts[0].Bucket
	shared := counts{}
	for _, pair := range h.pairs(parts) {
		if isLaterState(pair.ours, carried) && pair.isWhole {
			return nil
		}
		ours := countsOf(pair.ours, h.Price, now)
		for slot, theirs := range countsOf(pair.theirs, h.Price, now) {
			shared[slot] = max(shared[slot], min(ours[slot], theirs))
		}
	}
	lacking := counts{}
	for slot, tokens := range countsOf(carried, h.Price, now) {
		if tokens > shared[slot] {
			lacking[slot] = tokens - shared[slot]
		}
	}
	return lacking
}

// A pair is one origin's bucket, as each of the two sides last saw it.
type pair struct {
	ours, theirs storage.Bucket
	// isWhole is set if theirs is the record's bucket itself.
	isWhole bool
}

func (h *holding) pairs(parts []part) (pairs []pair) {
	for _, ours := range append([]part{h.part}, h.ledger...) {
		for i, theirs := range parts {
			if ours.origin == theirs.origin {
				pairs = append(pairs, pair{ours: ours.Bucket, theirs: theirs.Bucket, isWhole: i == 0})
			}
		}
	}
	// Two windows that were first used in the same microsecond are one. That shows even in a
	// Redis that has gone back to a snapshot from before it had an origin.
	carried := parts[0].Bucket
	if len(pairs) == 0 && kindOf(carried) == fixedWindow && carried.Aux == h.Aux {
		return []pair{{ours: h.Bucket, theirs: carried, isWhole: true}}
	}
	return pairs
}

// isLaterState reports whether a steady bucket holds all that another state of it held. Their
// counts cannot say, since those are not exact for a bucket that is kept once it is full.
func isLaterState(b, other storage.Bucket) bool {
	if kindOf(other) != steady {
		return false
	}
	if b.Price != other.Price {
		return b.At >= other.At
	}
	return b.Expires >= other.Expires
}

// add adds counts that come from a carried bucket of the same kind.
func (h *holding) add(lacking counts, carried storage.Bucket, now int64) {
	plus := func(tokens, more int64) int64 { return max(min(tokens+more, backend.MaxTokens), tokens) }
	switch kindOf(carried) {
	case steady:
		// The added tokens take as long to regain as they would have where they come from.
		share := float64(lacking[current]) / float64(countsOf(carried, h.Price, now)[current])
		h.Expires += int64(share * float64(carried.Expires-now))
		h.Used = plus(h.Used, lacking[current])
		if len(h.Log) == 0 {
			h.Log = carried.Log // what it hides or owes
		}
	case fixedWindow:
		// The ends differ if this store did not know the consumer's cycle day, and the backup did.
		h.At = carried.At
		h.Expires = carried.Expires
		h.Used = plus(h.Used, lacking[current])
		// A refund is ignored if its charge is from before the first use.
		h.Aux = min(h.Aux, carried.Aux)
	case slidingWindow:
		h.Bucket = inWindowOf(h.Bucket, now)
		h.Used = plus(h.Used, lacking[current])
		h.Aux = plus(h.Aux, lacking[previous])
		h.Expires = max(h.Expires, carried.Expires)
	case slidingLog:
		h.addToLog(lacking)
		h.Expires = max(h.Expires, carried.Expires)
	}
}

func (h *holding) addToLog(lacking counts) {
	log := slices.Clone(h.Log)
	// The newest go first, since they are the ones to keep if the bucket is overdrawn.
	for _, at := range slices.Backward(slices.Sorted(maps.Keys(lacking))) {
		tokens := min(lacking[at], backend.MaxTokens-h.Used)
		if tokens > 0 {
			log = append(log, storage.LogEntry{At: at, Tokens: tokens})
			h.Used += tokens
		}
	}
	slices.SortStableFunc(log, func(a, b storage.LogEntry) int { return cmp.Compare(a.At, b.At) })
	// In a log that is too long, the oldest charges join the next.
	for len(log) > backend.MaxLogEntries {
		log[1].Tokens += log[0].Tokens
		log = log[1:]
	}
	h.Log = log
}

// note writes in the ledger that the bucket now holds a record's parts.
func (h *holding) note(parts []part, now int64) {
	for _, theirs := range parts {
		if theirs.origin == h.origin {
			continue
		}
		i := slices.IndexFunc(h.ledger, func(p part) bool { return p.origin == theirs.origin })
		if i < 0 {
			h.ledger = append(h.ledger, theirs)
		} else if holdsMore(theirs.Bucket, h.ledger[i].Bucket, now) {
			h.ledger[i] = theirs
		}
	}
	h.ledger = slices.DeleteFunc(h.ledger, func(p part) bool { return p.Expires <= now })
	h.ledger = h.ledger[max(len(h.ledger)-maxLedgerParts, 0):]
}

// holdsMore reports whether one state of a bucket has usage that another lacks.
func holdsMore(b, other storage.Bucket, now int64) bool {
	if other.Expires > now && isLaterState(other, b) {
		return false
	}
	// An earlier state of a log has charges that have lapsed since, and they are not more.
	if kindOf(b) == slidingLog && b.Expires != other.Expires {
		return b.Expires > other.Expires
	}
	others := countsOf(other, b.Price, now)
	for slot, tokens := range countsOf(b, b.Price, now) {
		if tokens > others[slot] {
			return true
		}
	}
	return false
}

// lastExpiry returns when a ledger is no longer needed.
func lastExpiry(ledger []part) (expires int64) {
	for _, p := range ledger {
		expires = max(expires, p.Expires)
	}
	return expires
}
