package notices

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/config"
)

const paceSlots = 1 << 14

// A pace adds up, for each bucket, the estimates that this replica has admitted in the last
// minute or so and has neither told the others of nor seen settled. That shows a bucket which is
// far from a threshold by its level, but has enough in flight to matter.
//
// It takes no allocation and no more memory as buckets come and go. In return, a bucket that
// shares its slot with another starts again from nothing each time that the other is charged.
type pace struct {
	seed  maphash.Seed
	slots [paceSlots]paceSlot
}

type paceSlot struct {
	mu     sync.Mutex
	bucket uint64 // a hash of its key
	since  int64  // Unix microseconds
	untold config.Amount
}

func (p *pace) slotOf(bucket []byte) (*paceSlot, uint64) {
	hash := maphash.Bytes(p.seed, bucket)
	return &p.slots[hash%paceSlots], hash
}

// hides counts an estimate if the bucket's sum then stays under most, and reports whether it did.
func (p *pace) hides(bucket []byte, f flight, most config.Amount) bool {
	slot, hash := p.slotOf(bucket)
	slot.mu.Lock()
	defer slot.mu.Unlock()
	if slot.bucket != hash || f.from-slot.since > time.Minute.Microseconds() {
		slot.bucket = hash
		slot.since = f.from
		slot.untold = 0
	}
	if slot.untold+f.estimate >= most {
		return false
	}
	slot.untold += f.estimate
	return true
}

// settled takes an estimate off its bucket's sum, if that still has it.
func (p *pace) settled(bucket []byte, f flight) {
	slot, hash := p.slotOf(bucket)
	slot.mu.Lock()
	defer slot.mu.Unlock()
	if slot.bucket == hash && f.from >= slot.since {
		slot.untold = max(slot.untold-f.estimate, 0)
	}
}
