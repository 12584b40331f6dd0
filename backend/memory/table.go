package memory

import (
	"hash/maphash"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

const (
	// Entries are allocated this many at a time, so that growing copies none.
	chunkSize = 256
	// A table never has fewer chains than this.
	minHeads = 64
	// The chains are halved when there are this many for each entry.
	sparseHeads = 8
)

// An entry is 64 bytes and holds no pointer, so the collector never scans it.
type entry struct {
	key   digest
	state bucket.State
	next  position // in its chain
	use   usage
}

// A position numbers entries from 1, leaving 0 to end a chain.
type position uint32

// A table is a hash table whose entries stay packed, at positions 1 to size. A Go map
// would take up to twice the memory, never shrink, and offer no way to resume a scan or
// to pick an entry at random.
//
// The price is that removing an entry moves another. No position, and no pointer to an
// entry, is good after a remove.
type table struct {
	seed   maphash.Seed
	heads  []position // the first entry of each chain; a power of two in number
	chunks []*[chunkSize]entry
	size   int
}

func (t *table) at(p position) *entry {
	return &t.chunks[(p-1)/chunkSize][(p-1)%chunkSize]
}

// head returns the pointer to the first entry of a key's chain.
func (t *table) head(key digest) *position {
	return &t.heads[maphash.Comparable(t.seed, key[1])&uint64(len(t.heads)-1)]
}

// link returns the pointer to the entry with this key, or the end of its chain.
func (t *table) link(key digest) *position {
	link := t.head(key)
	for *link != 0 && t.at(*link).key != key {
		link = &t.at(*link).next
	}
	return link
}

func (t *table) find(key digest) *entry {
	if p := *t.link(key); p != 0 {
		return t.at(p)
	}
	return nil
}

// add appends an entry for a key that is not in the table.
func (t *table) add(key digest) *entry {
	if t.size == len(t.heads) {
		t.rehash(2 * len(t.heads))
	}
	if t.size == len(t.chunks)*chunkSize {
		t.chunks = append(t.chunks, new([chunkSize]entry))
	}
	t.size++
	head := t.head(key)
	e := t.at(position(t.size))
	*e = entry{key: key, next: *head}
	*head = position(t.size)
	return e
}

// remove fills the entry's position with the last one.
func (t *table) remove(p position) {
	e := t.at(p)
	last := t.at(position(t.size))
	*t.link(e.key) = e.next
	if e != last {
		// The link is changed before the copy, while it can still be found by the key.
		*t.link(last.key) = p
		*e = *last
	}
	t.size--
	t.shrink()
}

// shrink gives memory back, but late enough that a table whose size hovers does not keep
// freeing and allocating it.
func (t *table) shrink() {
	// The last chunk goes only when the one before it is empty too.
	last := len(t.chunks) - 1
	if t.size+chunkSize <= last*chunkSize {
		t.chunks[last] = nil
		t.chunks = t.chunks[:last]
	}
	if len(t.heads) > minHeads && t.size < len(t.heads)/sparseHeads {
		t.rehash(len(t.heads) / 2)
	}
}

func (t *table) rehash(heads int) {
	t.heads = make([]position, heads)
	for p := position(1); int(p) <= t.size; p++ {
		e := t.at(p)
		head := t.head(e.key)
		e.next = *head
		*head = p
	}
}
