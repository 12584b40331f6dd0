package memory

import (
	"hash/maphash"

	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

const (
	chunkSize = 256
	minHeads  = 64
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

// A table is a hash table whose entries stay packed. A Go map would take up to
// twice the memory, never shrink, and offer no place to resume a scan from.
type table struct {
	seed   maphash.Seed
	heads  []position
	chunks []*[chunkSize]entry
	size   int
}

func (t *table) at(p position) *entry {
	return &t.chunks[(p-1)/chunkSize][(p-1)%chunkSize]
}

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
	head, e := t.head(key), t.at(position(t.size))
	*e = entry{key: key, next: *head}
	*head = position(t.size)
	return e
}

// remove fills the entry's position with the last one.
func (t *table) remove(p position) {
	e, last := t.at(p), t.at(position(t.size))
	*t.link(e.key) = e.next
	if e != last {
		*t.link(last.key) = p
		*e = *last
	}
	t.size--

	if spare := len(t.chunks) - 1; t.size+chunkSize <= spare*chunkSize {
		t.chunks[spare], t.chunks = nil, t.chunks[:spare]
	}
	if len(t.heads) > minHeads && t.size < len(t.heads)/8 {
		t.rehash(len(t.heads) / 2)
	}
}

func (t *table) rehash(heads int) {
	t.heads = make([]position, heads)
	for p := position(1); int(p) <= t.size; p++ {
		head := t.head(t.at(p).key)
		t.at(p).next, *head = *head, p
	}
}
