package memory

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/internal/bucket"
)

// A call is the working space of Take. It is reused, so that deciding allocates none.
type call struct {
	copies     []workingCopy  // one for each distinct key
	indexByKey map[digest]int // into copies
	indexOf    []int          // into copies, for each request
	slots      []*bucket.Slot // of those copies, for each request
	tombstones []tombstone    // most calls have none
}

// A tombstone pairs the working copy of a bucket with that of its record of being reset.
// Both are indexes into the call's copies.
type tombstone struct{ of, at int }

// A workingCopy is one bucket while a call is decided. The call cannot work on the table's
// own entries, since writing one bucket may evict or move another.
type workingCopy struct {
	key   digest
	shard *shard
	slot  bucket.Slot
	use   usage    // what this call adds to the bucket's usage
	chain position // how far prefetch has come
}

// prefetchDepth is how many entries of each chain prefetch reads.
const prefetchDepth = 2

// prepare gives each request its working copy, and returns the shards that they are in.
func (c *call) prepare(s *Store, requests []backend.Request) (shards shardSet) {
	c.copies = c.copies[:0]
	c.indexOf = c.indexOf[:0]
	c.slots = c.slots[:0]
	c.tombstones = c.tombstones[:0]
	clear(c.indexByKey)

	for i := range requests {
		key := digestOf(requests[i].Key, requests[i].Shape)
		index, seen := c.indexByKey[key]
		if !seen {
			shardIndex := s.shardOf(key)
			shards |= 1 << shardIndex
			index = len(c.copies)
			c.copies = append(c.copies, workingCopy{key: key, shard: &s.shards[shardIndex]})
			// A lone request has none to share with, and is spared the write to the map.
			if len(requests) > 1 {
				c.indexByKey[key] = index
			}
		}
		c.indexOf = append(c.indexOf, index)
		if bucket.NeedsTombstone(&requests[i]) {
			c.addTombstone(index)
		}
	}
	// Pointers are taken only when the copies have stopped growing, and so moving.
	for _, index := range c.indexOf {
		c.slots = append(c.slots, &c.copies[index].slot)
	}
	return shards
}

// addTombstone adds a working copy for the tombstone of another, unless it has one.
func (c *call) addTombstone(of int) {
	key := c.copies[of].key.ofTombstone()
	if _, seen := c.indexByKey[key]; seen {
		return
	}
	at := len(c.copies)
	c.indexByKey[key] = at
	c.copies = append(c.copies, workingCopy{key: key, shard: c.copies[of].shard})
	c.tombstones = append(c.tombstones, tombstone{of: of, at: at})
}

// load fills the working copies from their shards.
func (c *call) load() {
	if len(c.copies) > 1 {
		c.prefetch()
	}
	for i := range c.copies {
		w := &c.copies[i]
		w.slot.Bucket = w.shard.read(w.key)
	}
	for _, t := range c.tombstones {
		c.copies[t.of].slot.Tombstone = &c.copies[t.at].slot.Bucket
	}
}

// prefetch reads the start of each bucket's chain, a step at a time for all of them. The CPU
// then waits for their memory together, and not for each in turn. What it reads is stored
// only so that the reads are made.
func (c *call) prefetch() {
	for i := range c.copies {
		w := &c.copies[i]
		w.chain = *w.shard.head(w.key)
	}
	for range prefetchDepth {
		for i := range c.copies {
			w := &c.copies[i]
			if w.chain != 0 {
				w.chain = w.shard.at(w.chain).next
			}
		}
	}
}

// inherit starts each new bucket that names a Parent from that one.
func (c *call) inherit(requests []backend.Request, now int64) {
	for i := range requests {
		r := &requests[i]
		parent := r.ParentKey
		if parent == nil && r.Parent > 0 {
			parent = r.Key[:r.Parent]
		}
		if parent == nil || c.slots[i].Expires > now {
			continue
		}
		parentKey := digestOf(parent, r.Shape)
		if index, ok := c.indexByKey[parentKey]; ok {
			c.slots[i].Inherit(&c.copies[index].slot, r, now)
		}
	}
}

// writeBack gives the shards what has changed, and how hard each bucket was used.
func (c *call) writeBack(requests []backend.Request, results []backend.Result, now int64) {
	for i := range requests {
		// Looking at a bucket must not save it from eviction.
		if requests[i].Op != backend.Peek {
			c.copies[c.indexOf[i]].use.note(&requests[i], &results[i])
		}
	}
	for _, t := range c.tombstones {
		// A tombstone has no usage of its own, and would otherwise be the first to be evicted.
		if w := &c.copies[t.at]; w.slot.Dirty {
			w.use = usage{fill: math.MaxUint16, calls: 1}
			w.use.setClass(c.copies[t.of].use.class())
		}
	}
	for i := range c.copies {
		w := &c.copies[i]
		w.shard.write(w.key, &w.slot.Bucket, w.use, now)
	}
}
