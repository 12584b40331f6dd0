package estimated

import (
	"bytes"
	"hash/maphash"
	"iter"
	"math/bits"
	"math/rand/v2"
)

// A position numbers records from 1, leaving 0 to end a chain.
type position uint32

// A ref finds a counter wherever it has moved, and never a later one with its key.
type ref struct {
	hash   uint32 // of its key, which leads to its chain
	serial uint32 // tells it from every other record there
}

// A table is a hash table whose records stay packed, at positions 1 to size. It gains and
// loses one chain with each record (linear hashing), so no call waits for a rehash.
//
// The price is that removing a record moves another. No position or counter is good after
// a remove, and only a ref is.
type table struct {
	seed   maphash.Seed
	heads  []position // the first record of each chain; one more than there are records
	chunks []*chunk
	size   int
	serial uint32 // of the latest record
}

func newTable() table { return table{seed: maphash.MakeSeed(), heads: make([]position, 1)} }

func (t *table) hash(key []byte) uint32 { return uint32(maphash.Bytes(t.seed, key)) }

func (t *table) at(p position) counter {
	h := t.chunks[(p-1)/chunkSize]
	return counter{record: &h.records[(p-1)%chunkSize], chunk: h}
}

// head returns the pointer to the first record of a hash's chain.
func (t *table) head(hash uint32) *position {
	// The mask has enough bits for every chain that there is, and for the next.
	mask := uint32(1)<<bits.Len(uint(len(t.heads))) - 1
	if int(hash&mask) >= len(t.heads) {
		mask >>= 1 // that chain has not been split off yet
	}
	return &t.heads[hash&mask]
}

// link returns the pointer to a ref's record, or the end of its chain.
func (t *table) link(r ref) *position {
	link := t.head(r.hash)
	for *link != 0 && t.at(*link).ref != r {
		link = &t.at(*link).next
	}
	return link
}

// follow returns a ref's counter, unless that has been removed.
func (t *table) follow(r ref) (c counter, held bool) {
	if p := *t.link(r); p != 0 {
		return t.at(p), true
	}
	return counter{}, false
}

func (t *table) lacks(r ref) bool { return *t.link(r) == 0 }

func (t *table) find(key []byte) (c counter, held bool) {
	hash := t.hash(key)
	for p := *t.head(hash); p != 0; p = c.next {
		c = t.at(p)
		if c.ref.hash == hash && bytes.Equal(c.key(), key) {
			return c, true
		}
	}
	return counter{}, false
}

// add appends a record for a key that is not in the table.
func (t *table) add(key []byte) counter {
	if t.size == len(t.chunks)*chunkSize {
		t.chunks = append(t.chunks, &chunk{records: new([chunkSize]record)})
	}
	t.splitChain()
	t.size++
	t.serial++
	c := t.at(position(t.size))
	c.ref = ref{hash: t.hash(key), serial: t.serial}
	c.chunk.setKey(c.record, key)
	t.rechain(position(t.size))
	return c
}

// remove fills the counter's position with the last one.
func (t *table) remove(c counter) {
	link := t.link(c.ref)
	last := t.at(position(t.size))
	freed := *link
	*link = c.next
	c.chunk.vacate(c.record)
	if c != last {
		*t.link(last.ref) = freed
		last.moveTo(c)
	}
	t.size--
	t.joinChain()

	// The last chunk goes only when the one before it is empty too, so that a table whose size
	// hovers does not keep freeing and allocating it.
	lastChunk := len(t.chunks) - 1
	if t.size+chunkSize <= lastChunk*chunkSize {
		t.chunks[lastChunk] = nil
		t.chunks = t.chunks[:lastChunk]
	}
}

// splitChain adds a chain. The records that belong in it are all in the one that its own
// index leads to until then, so only that one is sorted again.
func (t *table) splitChain() {
	head := t.head(uint32(len(t.heads)))
	first := *head
	*head = 0
	t.heads = append(t.heads, 0)
	t.rechain(first)
}

// joinChain undoes splitChain.
func (t *table) joinChain() {
	first := t.heads[len(t.heads)-1]
	t.heads = t.heads[:len(t.heads)-1]
	t.rechain(first)
}

// rechain puts each record of a detached chain into the one where it belongs.
func (t *table) rechain(p position) {
	for p != 0 {
		c := t.at(p)
		next := c.next
		head := t.head(c.ref.hash)
		c.next = *head
		*head = p
		p = next
	}
}

// shuffled yields every counter, by a random stride from a random start, so the
// first few are a fair sample. None may be added or removed meanwhile.
func (t *table) shuffled() iter.Seq[counter] {
	return func(yield func(counter) bool) {
		if t.size == 0 {
			return
		}
		i := rand.IntN(t.size)
		stride := randomCoprime(t.size)
		for range t.size {
			if !yield(t.at(position(i + 1))) {
				return
			}
			i = (i + stride) % t.size
		}
	}
}

// randomCoprime returns a stride that comes to each of n positions once.
func randomCoprime(n int) int {
	for {
		if stride := rand.IntN(n) + 1; greatestCommonDivisor(n, stride) == 1 {
			return stride
		}
	}
}

func greatestCommonDivisor(a, b int) int {
	for b != 0 {
		remainder := a % b
		a = b
		b = remainder
	}
	return a
}

// each yields the counters of those refs that are still held.
func (t *table) each(refs []ref) iter.Seq[counter] {
	return func(yield func(counter) bool) {
		for _, r := range refs {
			c, held := t.follow(r)
			if !held {
				continue
			}
			if !yield(c) {
				return
			}
		}
	}
}

func (t *table) refs() []ref {
	refs := make([]ref, t.size)
	for i := range refs {
		refs[i] = t.at(position(i + 1)).ref
	}
	return refs
}
