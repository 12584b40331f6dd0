package bucket

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A bucket of places keeps those that are held in its Log, oldest first: At is when
// one was taken, and Tokens is its name. Used counts them. A freed place leaves a gap,
// which overwrites its entry so that freeing does not copy the log.
//
// A free with no name frees the oldest place. Aux counts such frees that found nothing,
// and the next places taken use those up. That is how a place moves between the shares
// of two replicas in an outage, when one takes it and the other is told to free it.

// gap is the name in an entry whose place has been freed.
const gap = 0

// PlaceWait is the wait of a call that finds no place, since one may be freed at any
// moment. places.lua has it too.
const PlaceWait = 50 * time.Millisecond

// lease is how long a place is held if nothing frees it.
func lease(s *backend.Shape) int64 { return s.Period }

func frees(r *backend.Request) bool {
	return r.Shape.Algorithm == backend.Concurrent && r.Op == backend.Refund
}

// free cannot be undone, so it comes before the rest of a call.
func free(b *Bucket, r *backend.Request, now int64) {
	if b.Expires <= now {
		*b = Bucket{State: State{Price: 1}}
	}
	if r.Place == 0 && b.Used == 0 {
		b.Aux = min(b.Aux+1, r.Shape.Capacity)
		b.Expires = now + lease(r.Shape)
		b.Dirty = true
		return
	}
	i, held := findPlace(b, r)
	if !held {
		// It has been freed before, or has lapsed, and nobody else's may go in its stead.
		return
	}
	b.Log[i].Tokens = gap
	b.Used--
	b.Dirty = true
	closeGaps(b)
}

// findPlace returns the index of the place that a request frees.
func findPlace(b *Bucket, r *backend.Request) (i int, held bool) {
	if r.Place == 0 {
		// The log never starts with a gap, so the oldest place is its first entry.
		return 0, true
	}
	// The time at which it was taken leads to it without reading the others.
	name := int64(r.Place)
	i, _ = slices.BinarySearchFunc(b.Log, r.Undoes.At, compareTime)
	for i < len(b.Log) && b.Log[i].At == r.Undoes.At && b.Log[i].Tokens != name {
		i++
	}
	return i, i < len(b.Log) && b.Log[i].Tokens == name
}

// closeGaps copies the log only once over half of it is gaps, so that each free bears a
// constant part of the cost.
func closeGaps(b *Bucket) {
	for len(b.Log) > 0 && isGap(b.Log[0]) {
		b.Log = b.Log[1:]
	}
	if int64(len(b.Log)) > 2*b.Used {
		b.Log = slices.DeleteFunc(slices.Clone(b.Log), isGap)
	}
}

func isGap(e Entry) bool { return e.Tokens == gap }

func applyToPlaces(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	// These two only read the level, from a copy. A Refund has freed its place already, and
	// brings the lease that was in force when it was taken, by which no other may lapse.
	if r.Op == backend.Peek || r.Op == backend.Refund {
		b = new(*b)
	}
	exists := b.Expires > now
	if !exists || r.Op == backend.Reset {
		*b = Bucket{State: State{Price: 1}, Dirty: b.Dirty || exists}
	}
	dropLapsed(b, r.Shape, now)

	result := backend.Result{Reading: backend.Reading{At: now}}
	if r.Op != backend.Refund && r.Op != backend.Reset {
		result = askForPlace(b, r, now, admitted)
	}
	result.Used = max(b.Used-b.Aux, 0)
	if result.Used > 0 {
		result.Reset = PlaceWait
	}
	return result
}

// dropLapsed drops the places whose lease is over, and the gaps among them.
func dropLapsed(b *Bucket, s *backend.Shape, now int64) {
	for len(b.Log) > 0 {
		oldest := b.Log[0]
		if !isGap(oldest) {
			if oldest.At+lease(s) > now {
				return
			}
			b.Used--
		}
		b.Log = b.Log[1:]
		b.Dirty = true
	}
}

// askForPlace answers a Take, Probe or Peek, all but for the level. Always has no effect,
// since a denied call is never in flight.
func askForPlace(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	// The log must stay in order if the clock steps back. The result carries the entry's
	// time, by which the free will find it.
	var last Entry
	if len(b.Log) > 0 {
		last = newest(b)
	}
	takenAt := max(now, last.At)

	result := backend.Result{Reading: backend.Reading{At: now}}
	switch {
	case r.Op == backend.Take && b.taken == r.Place:
		// The call names this bucket twice, and still holds only one place.
		result.At = takenAt
	case b.Used-b.Aux+r.Cost > r.Shape.Capacity:
		result.Denied = true
		result.Wait = PlaceWait
	case r.Op == backend.Take && admitted:
		result.At = takenAt
		takePlace(b, r, takenAt)
	}
	return result
}

func takePlace(b *Bucket, r *backend.Request, at int64) {
	b.Expires = max(b.Expires, at+lease(r.Shape))
	b.Dirty = true
	b.taken = r.Place
	if b.Aux > 0 {
		// A free that found nothing has made room for this one.
		b.Aux--
		return
	}
	b.Log = append(b.Log, Entry{At: at, Tokens: int64(r.Place)})
	b.Used++
}
