package decision

import (
	"sync"
	"sync/atomic"
)

// bytesPerSeat is how much a held call may keep for each seat that it takes. So the bound on seats
// is one on bytes too.
const bytesPerSeat = 8 << 10

// A waitingRoom has the seats of the calls that limits hold. The zero value is empty.
//
// Half of the seats are divided among the domains, and kept for them. Any domain may take the
// others. So a flood in one domain leaves each other its share, and a lone domain has them all.
type waitingRoom struct {
	// calls is read without the lock, for the metrics.
	calls atomic.Int64

	mu     sync.Mutex
	taken  int
	common int            // those taken that are kept for nobody
	own    map[string]int // those that each domain has taken of its share
}

// seats are what one call has taken.
type seats struct {
	domain      string
	own, common int
}

// enter takes some seats for a call, or reports false. The room has size seats, for so many domains.
func (room *waitingRoom) enter(domain string, count, size, domains int) (_ seats, ok bool) {
	kept := size / 2
	// With more domains than seats to keep, the first to come get one each.
	share := min(max(kept/domains, 1), kept)
	commonSize := size - min(share*domains, kept)

	room.mu.Lock()
	defer room.mu.Unlock()
	// A reload can shrink a share below what its domain has taken.
	own := min(count, max(share-room.own[domain], 0))
	common := count - own
	lacksCommon := common > 0 && room.common+common > commonSize
	if lacksCommon || room.taken+count > size {
		return seats{}, false
	}
	if room.own == nil {
		room.own = map[string]int{}
	}
	room.own[domain] += own
	room.common += common
	room.taken += count
	room.calls.Add(1)
	return seats{domain: domain, own: own, common: common}, true
}

func (room *waitingRoom) leave(s seats) {
	room.mu.Lock()
	defer room.mu.Unlock()
	room.own[s.domain] -= s.own
	if room.own[s.domain] == 0 {
		delete(room.own, s.domain)
	}
	room.common -= s.common
	room.taken -= s.own + s.common
	room.calls.Add(-1)
}

// copyFrom makes an unused room as full as another, for the calls of one domain.
func (room *waitingRoom) copyFrom(other *waitingRoom, domain string) {
	other.mu.Lock()
	defer other.mu.Unlock()
	room.taken = other.taken
	room.common = other.common
	room.own = map[string]int{domain: other.own[domain]}
}

// takeSeats reports whether there is room to hold a call. If so, the caller must leave the room.
func (decider *Decider) takeSeats(d *Decision) (_ seats, ok bool) {
	domains := max(len(decider.Rules().Rules.Domains), 1)
	if decider.live != nil {
		decider.room.copyFrom(&decider.live.room, d.DomainName())
	}
	return decider.room.enter(d.DomainName(), 1+d.heldSize()/bytesPerSeat, decider.MaxHeld, domains)
}

// heldSize returns about how many bytes a call keeps once it has shed what it can.
func (d *Decision) heldSize() int {
	// A line has a request, a key, a result and a check, and a descriptor has an item.
	const lineSize, descriptorSize, entrySize = 640, 256, 32
	size := len(d.Message) + len(d.Lines)*lineSize
	for i := range d.Call.Descriptors {
		size += descriptorSize + len(d.Call.Descriptors[i].Entries)*entrySize
	}
	return size
}

// shed lets go of what a call does not need while it is held. Its seats count the rest, so it
// also gives up its turn among large calls, which would otherwise wait for as long as it does.
func (d *Decision) shed() {
	if d.hasShed {
		return
	}
	d.hasShed = true
	d.Turn.End()
	// The call's texts are a copy of this.
	d.Message = nil

	// The spare room of these slices still points at the texts of earlier calls.
	clearSpare(d.Call.Descriptors)
	for i := range d.Call.Descriptors {
		clearSpare(d.Call.Descriptors[i].Entries)
	}
}

func clearSpare[T any](slice []T) { clear(slice[len(slice):cap(slice)]) }
