package learning

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	swapsPerRound = 128
	// A row that peers keep changing is tried this often, and then at the next sync.
	triesPerSync = 4
)

type fact interface {
	lapses() int64
	// bindsCalls reports whether replicas that have not asked must hear of it.
	bindsCalls() bool
}

// A lesson changes a fact. Lessons add up, so that a busy key costs one write.
type lesson[F fact, L any] interface {
	applyTo(before F, now int64) F
	then(next L) L
}

// A book holds the facts of one sort.
type book[F fact, L lesson[F, L]] struct {
	Options
	name    string
	size    int
	entries *otter.Cache[string, entry[F]]

	mu       sync.Mutex // for writing entries, and all of unshared
	unshared map[string]L

	syncing sync.Mutex
	cursor  int64
}

type entry[F fact] struct {
	fact   F      // with the unshared lessons applied
	stored string // as the store last had it
}

func newBook[F fact, L lesson[F, L]](name string, size int, options Options) *book[F, L] {
	return &book[F, L]{
		Options: options, name: name, size: size, unshared: map[string]L{},
		entries: bounded.NewCache[string, entry[F]](size, func() { options.Overflowed(name) }),
	}
}

func (b *book[F, L]) now() int64 { return b.Now().UnixMicro() }

func (b *book[F, L]) recall(key string) (F, bool) {
	e, ok := b.entries.GetIfPresent(key)
	return e.fact, ok && e.fact.lapses() > b.now()
}

func (b *book[F, L]) learn(key string, l L) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e, _ := b.entries.GetIfPresent(key)
	b.entries.Set(key, entry[F]{l.applyTo(e.fact, b.now()), e.stored})
	switch earlier, waiting := b.unshared[key]; {
	case b.Shared == nil:
	case waiting:
		b.unshared[key] = earlier.then(l)
	case len(b.unshared) < b.size:
		b.unshared[key] = l
	default:
		b.Overflowed(b.name)
	}
}

// sync shares the lessons so far and, if it is following, reads the announcements.
func (b *book[F, L]) sync(ctx context.Context, following bool) error {
	b.syncing.Lock()
	defer b.syncing.Unlock()
	b.mu.Lock()
	lessons := b.unshared
	b.unshared = map[string]L{}
	b.mu.Unlock()
	defer b.putBack(lessons)

	for tries := 0; tries < triesPerSync && len(lessons) > 0; tries++ {
		for keys := range slices.Chunk(slices.Collect(maps.Keys(lessons)), swapsPerRound) {
			if _, err := b.exchange(ctx, keys, lessons); err != nil {
				return err
			}
		}
	}
	for more := following; more; {
		var err error
		if more, err = b.exchange(ctx, nil, lessons); err != nil {
			return err
		}
	}
	return nil
}

// putBack keeps lessons that could not be shared, ahead of those learned since.
func (b *book[F, L]) putBack(lessons map[string]L) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for key, l := range lessons {
		if later, ok := b.unshared[key]; ok {
			b.unshared[key] = l.then(later)
		} else if len(b.unshared) < b.size {
			b.unshared[key] = l
		}
	}
}

// exchange makes one round, and deletes from lessons those that it shared.
func (b *book[F, L]) exchange(ctx context.Context, keys []string, lessons map[string]L) (more bool, _ error) {
	round := Round{Table: b.name, MaxRows: b.size, Cursor: b.cursor}
	for _, key := range keys {
		e, _ := b.entries.GetIfPresent(key)
		before := decode[F](e.stored)
		after := lessons[key].applyTo(before, b.now())
		round.Swaps = append(round.Swaps, Swap{
			Key: key, Old: e.stored, New: encode(after), Lapses: after.lapses(), Announce: before.bindsCalls() || after.bindsCalls(),
		})
	}
	if err := b.Shared.SyncFacts(ctx, &round); err != nil {
		return false, err
	}

	b.cursor = round.Cursor
	for _, swap := range round.Swaps {
		if swap.Now == swap.New {
			delete(lessons, swap.Key)
		}
		b.hear(swap.Key, swap.Now, lessons)
	}
	for key, stored := range round.Announced {
		b.hear(key, stored, lessons)
	}
	return round.More, nil
}

// hear takes in a row of the store, under the lessons that it does not hold yet.
func (b *book[F, L]) hear(key, stored string, unsent map[string]L) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := entry[F]{decode[F](stored), stored}
	for _, lessons := range [...]map[string]L{unsent, b.unshared} {
		if l, ok := lessons[key]; ok {
			e.fact = l.applyTo(e.fact, b.now())
		}
	}
	b.entries.Set(key, e)
}

func encode[F fact](f F) string {
	text, _ := json.Marshal(f) // facts are finite numbers
	return string(text)
}

// decode takes what it cannot read for no fact.
func decode[F fact](text string) (f F) {
	if json.Unmarshal([]byte(text), &f) != nil {
		return *new(F)
	}
	return f
}
