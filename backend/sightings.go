package backend

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// There is room for sightingSets times setSize sightings, which is 131,072 in about 10 MB.
	sightingSets = 8192
	setSize      = 16

	// mostOvertaking is how much later, in microseconds, an answer can come than one that the
	// store gave after it. One that seems older still is from a clock that has been set back.
	mostOvertaking = int64(time.Second / time.Microsecond)
)

// sightingSeed is random, so that callers cannot aim their keys at one set.
var sightingSeed = maphash.MakeSeed()

// sightings holds the last sighting of each long bucket that is well used. The zero value is
// empty, and it is safe for concurrent use.
//
// Each bucket belongs to one small set, by its hash, so every set is a fair sample of the whole.
// A full set gives up a bucket of whoever has the most in it. A tenant that floods the table soon
// has the most in every set, and from then on pushes out only its own.
type sightings struct {
	sets [sightingSets]atomic.Pointer[sightingSet]
}

type sightingSet struct {
	// ids names the bucket in each slot, and is 0 for a free one. It can be read without the
	// lock, which is all that a call on a little-used bucket has to do.
	ids [setSize]atomic.Uint64

	mu    sync.Mutex
	slots [setSize]sightingSlot
}

type sightingSlot struct {
	sighting
	owners owners
	fill   float32 // the part of the bucket that was used
	// anonymous is 1 unless the bucket is Registered. It is a number so that it can be ranked.
	anonymous uint8
}

// owners are hashes of ever longer starts of a key: its domain, its kind of bucket, and the
// caller, consumer or group that it is for.
type owners [3]uint32

// The indexes of owners.
const (
	domainOwner = iota
	kindOwner
	callerOwner
)

// ownersOf reads a key of the form {domain|kind=caller}rest, where a consumer's kind is + and a
// group's is *. A counter's is domain_kind_caller_. A key of any other form still has owners,
// but shares them with other keys by chance.
func ownersOf(r *Request) owners {
	domainEnd := "|"
	kindEnd := "=+*~"
	if r.Shape.Algorithm == Counter {
		domainEnd = "_"
		kindEnd = "_"
	}
	tag, _, _ := bytes.Cut(r.Key, []byte("}"))
	domain := bytes.IndexAny(tag, domainEnd) + 1
	kind := domain + bytes.IndexAny(tag[domain:], kindEnd) + 1

	hash := func(text []byte) uint32 { return uint32(maphash.Bytes(sightingSeed, text)) }
	return owners{hash(tag[:domain]), hash(tag[:kind]), hash(tag)}
}

// locate returns the id of a request's bucket, which is never 0, and the place of its set.
func (t *sightings) locate(r *Request) (id uint64, set *atomic.Pointer[sightingSet]) {
	// A Counter's key does not name its period.
	hash := maphash.Bytes(sightingSeed, r.Key) ^ uint64(r.Shape.Period)
	return hash | 1, &t.sets[hash%sightingSets]
}

// indexOf returns the slot that has an id, or -1.
func (set *sightingSet) indexOf(id uint64) int {
	for i := range set.ids {
		if set.ids[i].Load() == id {
			return i
		}
	}
	return -1
}

// note takes in the shared store's answer to a request on a long bucket. It reports whether
// a sighting that still mattered had to be given up.
func (t *sightings) note(r *Request, result *Result) (overflowed bool) {
	id, place := t.locate(r)
	isWellUsed := result.Used > 0 && result.Used >= r.Shape.Capacity/wellUsedPart
	// Looking at a bucket keeps its sighting true, but is no reason to begin one.
	mayBegin := isWellUsed && r.OnError == FailLocal

	set := place.Load()
	if !mayBegin && (set == nil || set.indexOf(id) < 0) {
		return false
	}
	if set == nil {
		place.CompareAndSwap(nil, new(sightingSet))
		set = place.Load()
	}
	set.mu.Lock()
	defer set.mu.Unlock()

	slot := sightingSlot{
		sighting: sightingOf(r, result),
		fill:     float32(result.Used) / float32(max(r.Shape.Capacity, 1)),
	}
	if !r.Registered {
		slot.anonymous = 1
	}
	i := set.indexOf(id)
	if i < 0 {
		if !mayBegin {
			return false
		}
		slot.owners = ownersOf(r)
		return set.add(id, slot)
	}

	lateBy := set.slots[i].at - result.At
	switch {
	case lateBy > 0 && lateBy < mostOvertaking:
		// A newer answer has been noted already.
	case isWellUsed:
		slot.owners = set.slots[i].owners
		set.slots[i] = slot
	default:
		// The bucket has been reset, refunded or given a higher limit, or has refilled.
		set.ids[i].Store(0)
	}
	return false
}

// add puts a sighting in a free slot, or else gives up one, which may be the new one itself.
func (set *sightingSet) add(id uint64, slot sightingSlot) (overflowed bool) {
	i := set.freeSlot(slot.at)
	if i < 0 {
		overflowed = true
		i = leastDeserving(append(set.slots[:], slot))
	}
	if i < setSize {
		set.slots[i] = slot
		set.ids[i].Store(id)
	}
	return overflowed
}

// freeSlot returns a slot that holds no usage, or -1.
func (set *sightingSet) freeSlot(now int64) int {
	for i := range set.slots {
		if set.ids[i].Load() == 0 || set.slots[i].ends <= now {
			return i
		}
	}
	return -1
}

// leastDeserving chooses from the domain with the most slots, and in that from the caller with
// the most. Among callers with as many, it prefers one that is not registered, then one of the
// kind with the most slots, and then the least used bucket.
func leastDeserving(slots []sightingSlot) (chosen int) {
	var most [len(owners{})]int
	for i := range slots {
		held := slotsHeld(slots, slots[i].owners)
		order := cmp.Or(
			cmp.Compare(held[domainOwner], most[domainOwner]),
			cmp.Compare(held[callerOwner], most[callerOwner]),
			cmp.Compare(slots[i].anonymous, slots[chosen].anonymous),
			cmp.Compare(held[kindOwner], most[kindOwner]),
			cmp.Compare(slots[chosen].fill, slots[i].fill),
		)
		if order > 0 {
			chosen = i
			most = held
		}
	}
	return chosen
}

// slotsHeld counts the slots of each of a bucket's owners.
func slotsHeld(slots []sightingSlot, of owners) (held [len(owners{})]int) {
	for i := range slots {
		for level, owner := range slots[i].owners {
			if owner == of[level] {
				held[level]++
			}
		}
	}
	return held
}

// find returns the sighting of a request's bucket, or the zero one.
func (t *sightings) find(r *Request) (found sighting) {
	t.visit(r, func(seen *sighting) { found = *seen })
	return found
}

// visit lets do read or change the sighting of a request's bucket, if there is one.
func (t *sightings) visit(r *Request, do func(*sighting)) {
	id, place := t.locate(r)
	set := place.Load()
	if set == nil {
		return
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	if i := set.indexOf(id); i >= 0 {
		do(&set.slots[i].sighting)
	}
}
