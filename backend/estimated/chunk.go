package estimated

// chunkSize makes a chunk's records a whole number of the allocator's pages.
const chunkSize = 1024

// A chunk is a run of records, with all that they cannot hold themselves: their keys, which
// vary in length, and the parts that only some of them need.
type chunk struct {
	records       *[chunkSize]record
	keys          []byte // end to end, with gaps where records have gone
	lastExchanges sideTable[lastExchange]
	extras        sideTable[*extras]
}

// setKey gives a key to a record that has none.
func (h *chunk) setKey(r *record, key []byte) {
	if len(h.keys)+len(key) > cap(h.keys) {
		h.packKeys(len(key))
	}
	r.keyStart = uint32(len(h.keys))
	r.keyLength = uint32(len(key))
	h.keys = append(h.keys, key...)
}

// packKeys closes the gaps, and leaves room for more bytes and some to spare.
func (h *chunk) packKeys(more int) {
	size := more
	for i := range h.records {
		size += int(h.records[i].keyLength)
	}
	// The keys go to a new array, so a slice of the old one still reads as it did.
	spare := max(size/4, chunkSize)
	packed := make([]byte, 0, size+spare)
	for i := range h.records {
		c := counter{record: &h.records[i], chunk: h}
		key := c.key()
		c.keyStart = uint32(len(packed))
		packed = append(packed, key...)
	}
	h.keys = packed
}

// vacate frees all that a record holds. Its key's bytes stay until the next packKeys.
func (h *chunk) vacate(r *record) {
	h.extras.clear(&r.extrasSlot)
	h.lastExchanges.clear(&r.lastExchangeSlot)
	*r = record{}
}

// moveTo fills a vacant record with the counter, and vacates its own.
func (c counter) moveTo(vacant counter) {
	moved := *c.record
	key := c.key()
	extras := c.extras()
	last := c.lastExchange()
	c.chunk.vacate(c.record)

	// The slots and the key's offset were the old chunk's, and the new one gives its own.
	moved.extrasSlot = 0
	moved.lastExchangeSlot = 0
	vacant.chunk.setKey(&moved, key)
	*vacant.record = moved
	vacant.setExtras(extras)
	vacant.setLastExchange(last)
}
