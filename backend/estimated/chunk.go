package estimated

// chunkSize makes a chunk's records a whole number of the allocator's pages.
const chunkSize = 1024

// A chunk is a run of records, with their keys, standings and annexes.
type chunk struct {
	records   *[chunkSize]record
	keys      []byte // end to end, with gaps where records have gone
	standings shelf[standing]
	annexes   shelf[*annex]
}

// setKey gives a key to a record that has none.
func (h *chunk) setKey(r *record, key []byte) {
	if len(h.keys)+len(key) > cap(h.keys) {
		h.packKeys(len(key))
	}
	r.keyStart, r.keyLength = uint32(len(h.keys)), uint32(len(key))
	h.keys = append(h.keys, key...)
}

// packKeys closes the gaps, and leaves room for more bytes and some to spare.
func (h *chunk) packKeys(more int) {
	size := more
	for i := range h.records {
		size += int(h.records[i].keyLength)
	}
	packed := make([]byte, 0, size+max(size/4, chunkSize))
	for i := range h.records {
		c := counter{&h.records[i], h}
		key := c.key()
		c.keyStart, packed = uint32(len(packed)), append(packed, key...)
	}
	h.keys = packed
}

// vacate frees all that a record holds.
func (h *chunk) vacate(r *record) {
	h.annexes.clear(&r.annexSlot)
	h.standings.clear(&r.standingSlot)
	*r = record{}
}

// moveTo fills a vacant record with the counter, and vacates its own.
func (c counter) moveTo(vacant counter) {
	moved, key, annex, standing := *c.record, c.key(), c.annex(), c.standing()
	c.home.vacate(c.record)
	moved.annexSlot, moved.standingSlot = 0, 0
	vacant.home.setKey(&moved, key)
	*vacant.record = moved
	vacant.setAnnex(annex)
	vacant.setStanding(standing)
}
