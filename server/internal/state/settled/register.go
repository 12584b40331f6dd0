// Package settled recognises a settlement that has come before, so that it is counted once.
//
// Three memories do that, each reaching further back than the one before at less cost:
//
//   - A mark in the store, which every replica of every release sees at once. It lasts a minute,
//     since it costs a key for each settlement.
//   - This replica's own list, which also works while Redis is away.
//   - The archive in Redis, to which each replica adds in the background. Only the settlement of a
//     call that is older than a mark has to ask it.
//
// The last two hold only the settlements that usage history counts. If all three fail, a
// settlement counts as new, since a lost correction is worse than a repeated one.
package settled

import (
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

// An Arrival is a settlement that has just come.
type Arrival struct {
	marks.Settlement
	// IsBilled is set if usage history counts it. Age is then the time since the call that it settles.
	IsBilled bool
	Age      time.Duration
}

// outlivesMark is the age of a call from which an earlier settlement's mark may have lapsed. It is
// short of a mark's minute by what the clocks of two replicas may differ.
const outlivesMark = 45 * time.Second

// A Register is one replica's view of what has been settled. It is safe for concurrent use.
type Register struct {
	marks   marks.Marks
	recent  recentSettlements
	archive *Archive
}

// NewRegister returns one with its marks in a store. The archive is nil without Redis.
func NewRegister(store backend.Store, archive *Archive) *Register {
	return &Register{marks: marks.In(store), archive: archive}
}

// Count notes some settlements of a domain, and says of each whether it had come before. The domain
// is "" if the rules lack it. It waits for the store.
func (r *Register) Count(domain string, arrivals []Arrival) (repeated []bool) {
	settlements := make([]marks.Settlement, len(arrivals))
	for i, arrival := range arrivals {
		settlements[i] = arrival.Settlement
	}
	marked := r.marks.CountSettlements(settlements)

	repeated = make([]bool, len(arrivals))
	var late []int
	for i, arrival := range arrivals {
		repeated[i] = marked[arrival.Settlement]
		if !arrival.IsBilled {
			continue
		}
		id := idOf(arrival.Settlement)
		if !r.recent.add(id) {
			repeated[i] = true
			continue
		}
		if !repeated[i] && arrival.Age >= outlivesMark {
			late = append(late, i)
		}
	}
	if r.archive == nil || domain == "" {
		return repeated
	}

	if late != nil {
		ids := make([]id, len(late))
		for n, i := range late {
			ids[n] = idOf(arrivals[i].Settlement)
		}
		for n, isKnown := range r.archive.has(domain, ids) {
			repeated[late[n]] = isKnown
		}
	}
	for i, arrival := range arrivals {
		if arrival.IsBilled && !repeated[i] {
			r.archive.add(domain, idOf(arrival.Settlement))
		}
	}
	return repeated
}

// rememberedSettlements is the least that recentSettlements holds, and half the most.
const rememberedSettlements = 100_000

// recentSettlements keeps two generations, and forgets the older when the newer is full.
type recentSettlements struct {
	mu           sync.Mutex
	newer, older map[id]struct{}
}

// add remembers a settlement, and reports whether it is new.
func (r *recentSettlements) add(settlement id) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, isNewer := r.newer[settlement]
	_, isOlder := r.older[settlement]
	if isNewer || isOlder {
		return false
	}
	if r.newer == nil || len(r.newer) == rememberedSettlements {
		r.older = r.newer
		r.newer = map[id]struct{}{}
	}
	r.newer[settlement] = struct{}{}
	return true
}
