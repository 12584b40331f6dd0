package learning

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/state/sharedtable"
)

// A row that other replicas keep changing is tried this often, and then at the next sync.
const triesPerSync = 4

// A value is what has been learned about one key. It is stored as JSON, and its zero value
// means that nothing has.
type value interface {
	// lapses returns when the value stops counting, in Unix microseconds.
	lapses() int64
	// affectsCalls reports whether the value changes how calls are answered. If so, every
	// replica must hear of it, and not only those that update it.
	affectsCalls() bool
}

// An update changes a value. Replicas share updates rather than the values that result,
// so that one which loses a race can apply its own to the winner's value.
type update[V value, U any] interface {
	applyTo(before V, now int64) V
	// then returns one update for this one and the next, so that a busy key costs one write.
	then(next U) U
}

// A table is this replica's copy of the values of one type, with the updates that it has
// yet to share. Both are bounded by size. Past that, the copy evicts the least useful
// values, sparing a share for each domain and rule, and an update to a further key applies on
// this replica but is not shared.
type table[V value, U update[V, U]] struct {
	Options
	// name is stored, in the keys in Redis and in snapshots, and labels overflows.
	name    string
	size    int
	entries *otter.Cache[string, entry[V]]
	spared  *spared[V]

	// mu guards unshared, and is held to write entries. Calls read entries without it.
	mu       sync.Mutex
	unshared map[string]U

	// syncing is held for a whole sync, and guards cursor.
	syncing sync.Mutex
	cursor  int64 // how far the store's announcements have been read
}

type entry[V value] struct {
	// value is what calls see: the store's, with this replica's unshared updates applied.
	value V
	// stored is the row as the store last had it, which the next swap expects to find.
	stored string
}

func newTable[V value, U update[V, U]](name string, size int, options Options) *table[V, U] {
	t := &table[V, U]{
		Options:  options,
		name:     name,
		size:     size,
		spared:   newSpared[V](size),
		unshared: map[string]U{},
	}
	t.entries = bounded.NewSpillingCache(size, t.spare)
	return t
}

func (t *table[V, U]) spare(key string, evicted entry[V]) {
	lost := t.spared.offer(key, evicted, t.Now())
	if lost {
		t.Overflowed(t.name)
	}
}

// find returns the zero entry for a key that is not held.
func (t *table[V, U]) find(key string) entry[V] {
	if found, isCached := t.entries.GetIfPresent(key); isCached {
		return found
	}
	return t.spared.get(key)
}

func (t *table[V, U]) now() int64 { return t.Now().UnixMicro() }

// get returns a key's last value, which may have lapsed, or else the zero value.
func (t *table[V, U]) get(key string) V { return t.find(key).value }

// apply makes an update on this replica at once, and keeps it for the next sync.
func (t *table[V, U]) apply(key string, change U) {
	t.mu.Lock()
	defer t.mu.Unlock()
	current := t.find(key)
	current.value = change.applyTo(current.value, t.now())
	t.entries.Set(key, current)
	if t.Shared == nil {
		return
	}

	earlier, hasEarlier := t.unshared[key]
	switch {
	case hasEarlier:
		t.unshared[key] = earlier.then(change)
	case len(t.unshared) < t.size:
		t.unshared[key] = change
	default:
		t.Overflowed(t.name)
	}
}

// sync shares the updates so far and, if it is following, reads the announcements.
func (t *table[V, U]) sync(ctx context.Context, following bool) error {
	t.syncing.Lock()
	defer t.syncing.Unlock()
	// Each exchange deletes the updates that it has shared, so only the rest are put back.
	sending := t.takeUnshared()
	defer t.putBack(sending)

	if err := t.send(ctx, sending); err != nil {
		return err
	}
	if !following {
		return nil
	}
	for {
		more, err := t.exchange(ctx, nil, sending)
		if err != nil || !more {
			return err
		}
	}
}

func (t *table[V, U]) takeUnshared() map[string]U {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := t.unshared
	t.unshared = map[string]U{}
	return taken
}

// putBack keeps updates that could not be shared, ahead of those made since.
func (t *table[V, U]) putBack(unsent map[string]U) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, change := range unsent {
		if later, ok := t.unshared[key]; ok {
			t.unshared[key] = change.then(later)
		} else if len(t.unshared) < t.size {
			t.unshared[key] = change
		}
	}
}

// send offers every update to the store, and again those that lost a race.
func (t *table[V, U]) send(ctx context.Context, sending map[string]U) error {
	for range triesPerSync {
		if len(sending) == 0 {
			break
		}
		keys := slices.Collect(maps.Keys(sending))
		for chunk := range slices.Chunk(keys, sharedtable.MaxSwaps) {
			if _, err := t.exchange(ctx, chunk, sending); err != nil {
				return err
			}
		}
	}
	return nil
}

// exchange makes one round with the updates of some keys, and deletes from sending those
// that it shared. It reports whether more announcements may be waiting.
func (t *table[V, U]) exchange(ctx context.Context, keys []string, sending map[string]U) (more bool, _ error) {
	round := sharedtable.Round[Swap]{Table: t.name, MaxRows: t.size, Cursor: t.cursor}
	for _, key := range keys {
		round.Swaps = append(round.Swaps, t.swapFor(key, sending[key]))
	}
	reply, err := t.Shared.SyncTable(ctx, round)
	if err != nil {
		return false, err
	}

	t.cursor = reply.Cursor
	for i, swap := range round.Swaps {
		stored := reply.Stored[i]
		if stored == swap.New {
			delete(sending, swap.Key)
		}
		t.setStored(swap.Key, stored, sending)
	}
	for key, stored := range reply.Changed {
		t.setStored(key, stored, sending)
	}
	return reply.More, nil
}

// swapFor applies an update to the row that the store was last seen to have.
func (t *table[V, U]) swapFor(key string, change U) Swap {
	current := t.find(key)
	before := decode[V](current.stored)
	after := change.applyTo(before, t.now())
	return Swap{
		Key:    key,
		Old:    current.stored,
		New:    encode(after),
		Lapses: after.lapses(),
		// Replicas that act on the old value must also hear when it stops affecting calls.
		Announce: before.affectsCalls() || after.affectsCalls(),
	}
}

// setStored takes in a row of the store, and applies to it the updates that it does not
// hold yet: first the one that is being sent, and then any made since.
func (t *table[V, U]) setStored(key, stored string, sending map[string]U) {
	t.mu.Lock()
	defer t.mu.Unlock()
	current := decode[V](stored)
	if change, ok := sending[key]; ok {
		current = change.applyTo(current, t.now())
	}
	if change, ok := t.unshared[key]; ok {
		current = change.applyTo(current, t.now())
	}
	t.entries.Set(key, entry[V]{value: current, stored: stored})
}

func encode[V value](v V) string {
	text, _ := json.Marshal(v) // values are finite numbers
	return string(text)
}

// decode returns the zero value for what it cannot read, so that the next update replaces it.
func decode[V value](text string) V {
	var decoded, none V
	if err := json.Unmarshal([]byte(text), &decoded); err != nil {
		return none
	}
	return decoded
}
