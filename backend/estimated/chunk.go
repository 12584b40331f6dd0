package estimated

import "slices"

// chunkSize makes a chunk's records a whole number of the allocator's pages.
const chunkSize = 1024

// A chunk is a run of records, with their keys and annexes.
type chunk struct {
	records *[chunkSize]record
	keys    []byte   // end to end, with gaps where records have gone
	annexes []*annex // nil where one has gone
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

// attach gives an annex to a record that has none.
func (h *chunk) attach(r *record, a *annex) {
	free := slices.Index(h.annexes, nil)
	if free < 0 {
		free, h.annexes = len(h.annexes), append(h.annexes, nil)
	}
	h.annexes[free], r.annexNumber = a, uint16(free+1)
}

// detach frees a record's annex, if it has one.
func (h *chunk) detach(r *record) {
	if r.annexNumber != 0 {
		h.annexes[r.annexNumber-1], r.annexNumber = nil, 0
	}
	for len(h.annexes) > 0 && h.annexes[len(h.annexes)-1] == nil {
		h.annexes = h.annexes[:len(h.annexes)-1]
	}
	if len(h.annexes) == 0 {
		h.annexes = nil
	}
}

// vacate frees all that a record holds.
func (h *chunk) vacate(r *record) {
	h.detach(r)
	*r = record{}
}

// moveTo fills a vacant record with the counter, and vacates its own.
func (c counter) moveTo(vacant counter) {
	moved, key, annex := *c.record, c.key(), c.annex()
	c.home.vacate(c.record)
	moved.annexNumber = 0
	vacant.home.setKey(&moved, key)
	if annex != nil {
		vacant.home.attach(&moved, annex)
	}
	*vacant.record = moved
}
