package bucket

import (
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A bucket of places keeps those that are held in its Log, oldest first: At is when
// one was taken, and Tokens is its name. Used counts them. A freed place leaves a gap,
// which is made in place so that freeing does not copy the log.
//
// A free with no name frees the oldest place. Aux counts such frees that found nothing,
// and the next places taken use those up.
const gap = 0

// PlaceWait is the wait of a call that finds no place, since one may be freed at any
// moment. places.lua has it too.
const PlaceWait = 50 * time.Millisecond

func frees(r *backend.Request) bool {
	return r.Shape.Algorithm == backend.Concurrent && r.Op == backend.Refund
}

// free cannot be undone, so it comes before the rest of a call.
func free(b *Bucket, r *backend.Request, now int64) {
	if b.Expires <= now {
		*b = Bucket{State: State{Price: 1}}
	}
	if r.Place == 0 && b.Used == 0 {
		b.Aux, b.Expires, b.Dirty = min(b.Aux+1, r.Shape.Capacity), now+r.Shape.Period, true
		return
	}
	i := 0 // the log never starts with a gap
	if r.Place != 0 {
		i, _ = slices.BinarySearchFunc(b.Log, r.Undoes.At, compareTime)
		for i < len(b.Log) && b.Log[i].At == r.Undoes.At && b.Log[i].Tokens != int64(r.Place) {
			i++
		}
		if i == len(b.Log) || b.Log[i].Tokens != int64(r.Place) {
			return
		}
	}
	b.Log[i].Tokens, b.Used, b.Dirty = gap, b.Used-1, true
	closeGaps(b)
}

func closeGaps(b *Bucket) {
	for len(b.Log) > 0 && b.Log[0].Tokens == gap {
		b.Log = b.Log[1:]
	}
	if int64(len(b.Log)) > 2*b.Used {
		b.Log = slices.DeleteFunc(slices.Clone(b.Log), func(e Entry) bool { return e.Tokens == gap })
	}
}

func applyToPlaces(b *Bucket, r *backend.Request, now int64, admitted bool) backend.Result {
	s, result := r.Shape, backend.Result{Reading: backend.Reading{At: now}}
	// A free brings the lease of its day, which may not be today's.
	if r.Op == backend.Peek || r.Op == backend.Refund {
		b = new(*b)
	}
	if b.Expires <= now || r.Op == backend.Reset {
		*b = Bucket{State: State{Price: 1}, Dirty: b.Dirty || b.Expires > now}
	}
	for len(b.Log) > 0 && (b.Log[0].Tokens == gap || b.Log[0].At+s.Period <= now) {
		if b.Log[0].Tokens != gap {
			b.Used--
		}
		b.Log, b.Dirty = b.Log[1:], true
	}

	var last Entry
	if len(b.Log) > 0 {
		last = b.Log[len(b.Log)-1]
	}
	switch {
	case r.Op == backend.Refund || r.Op == backend.Reset:
	case r.Op == backend.Take && b.taken == r.Place:
		result.At = max(now, last.At) // the call names this bucket twice
	case b.Used-b.Aux+r.Cost > s.Capacity:
		result.Denied, result.Wait = true, PlaceWait
	case r.Op == backend.Take && admitted:
		result.At = max(now, last.At)
		takePlace(b, r, result.At)
	}
	if result.Used = max(b.Used-b.Aux, 0); result.Used > 0 {
		result.Reset = PlaceWait
	}
	return result
}

func takePlace(b *Bucket, r *backend.Request, at int64) {
	b.Expires, b.Dirty, b.taken = max(b.Expires, at+r.Shape.Period), true, r.Place
	if b.Aux > 0 {
		b.Aux--
	} else {
		b.Log, b.Used = append(b.Log, Entry{at, int64(r.Place)}), b.Used+1
	}
}
