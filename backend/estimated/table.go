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
type ref struct{ hash, serial uint32 }

// A table is a hash table whose records stay packed. It gains and loses one chain
// with each record (linear hashing), so no call waits for a rehash.
type table struct {
	seed   maphash.Seed
	heads  []position
	chunks []*chunk
	size   int
	serial uint32 // of the latest record
}

func newTable() table { return table{seed: maphash.MakeSeed(), heads: make([]position, 1)} }

func (t *table) hash(key []byte) uint32 { return uint32(maphash.Bytes(t.seed, key)) }

func (t *table) at(p position) counter {
	home := t.chunks[(p-1)/chunkSize]
	return counter{&home.records[(p-1)%chunkSize], home}
}

func (t *table) head(hash uint32) *position {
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
		if c = t.at(p); c.ref.hash == hash && bytes.Equal(c.key(), key) {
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
	t.size, t.serial = t.size+1, t.serial+1
	c := t.at(position(t.size))
	c.ref = ref{t.hash(key), t.serial}
	c.home.setKey(c.record, key)
	t.rechain(position(t.size))
	return c
}

// remove fills the counter's position with the last one.
func (t *table) remove(c counter) {
	link, last := t.link(c.ref), t.at(position(t.size))
	freed := *link
	*link = c.next
	c.home.vacate(c.record)
	if c != last {
		*t.link(last.ref) = freed
		last.moveTo(c)
	}
	t.size--
	t.joinChain()
	if spare := len(t.chunks) - 1; t.size+chunkSize <= spare*chunkSize {
		t.chunks[spare], t.chunks = nil, t.chunks[:spare]
	}
}

func (t *table) splitChain() {
	head := t.head(uint32(len(t.heads)))
	first := *head
	*head = 0
	t.heads = append(t.heads, 0)
	t.rechain(first)
}

func (t *table) joinChain() {
	first := t.heads[len(t.heads)-1]
	t.heads = t.heads[:len(t.heads)-1]
	t.rechain(first)
}

// rechain puts each record of a loose chain into the one where it belongs.
func (t *table) rechain(p position) {
	for p != 0 {
		c := t.at(p)
		head, next := t.head(c.ref.hash), c.next
		c.next, *head, p = *head, p, next
	}
}

// shuffled yields every counter, by a random stride from a random start, so the
// first few are a fair sample. None may be added or removed meanwhile.
func (t *table) shuffled() iter.Seq[counter] {
	return func(yield func(counter) bool) {
		if t.size == 0 {
			return
		}
		i, stride := rand.IntN(t.size), randomCoprime(t.size)
		for left := t.size; left > 0 && yield(t.at(position(i+1))); left-- {
			i = (i + stride) % t.size
		}
	}
}

// randomCoprime returns a stride that comes to each of n places once.
func randomCoprime(n int) int {
	for {
		if stride := rand.IntN(n) + 1; greatestCommonDivisor(n, stride) == 1 {
			return stride
		}
	}
}

func greatestCommonDivisor(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// each yields the counters of those refs that are still held.
func (t *table) each(refs []ref) iter.Seq[counter] {
	return func(yield func(counter) bool) {
		for _, r := range refs {
			if c, held := t.follow(r); held && !yield(c) {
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
