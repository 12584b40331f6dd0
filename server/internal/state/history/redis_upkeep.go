package history

import (
	"context"
	_ "embed" // for the scripts
	"maps"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

var (
	//go:embed inspect.lua
	inspectLua string
	//go:embed delete.lua
	deleteLua string

	inspectScript = redisdoor.NewTimedScript(storage.PersistLua + inspectLua)
	deleteScript  = goredis.NewScript(deleteLua)
)

// noSuchKey is what PTTL says of one.
const noSuchKey = -2

// lookForMissing records a gap for each table of a reading that the ledger lists and Redis lacks.
func (s *redisStore) lookForMissing(ctx context.Context, d *Domain, reading Reading) error {
	return forEachShard(ctx, func(ctx context.Context, shard int) error {
		if shard < reading.FirstShard || shard >= reading.FirstShard+reading.Shards {
			return nil
		}
		volumes := slices.DeleteFunc(reading.Span.volumes(d.name, shard), func(v Volume) bool { return !s.ledger.expects(v, Main) })
		present, err := s.findPresent(ctx, volumes)
		if err != nil || reading.Step == Day {
			return err
		}
		return s.inspectAll(ctx, d, present)
	})
}

// patrol takes one shard at a time, so that calls find little of its work ahead of them.
func (s *redisStore) patrol(ctx context.Context, d *Domain, span Span) error {
	for shard := range Shards {
		present, err := s.findPresent(ctx, span.volumes(d.name, shard))
		if err != nil {
			return err
		}
		if err := s.inspectAll(ctx, d, present); err != nil {
			return err
		}
	}
	return nil
}

// findPresent returns the volumes that have a Main table, and notes those that should have.
func (s *redisStore) findPresent(ctx context.Context, volumes []Volume) (present []Volume, _ error) {
	if len(volumes) == 0 {
		return nil, nil
	}
	expected := make([]bool, len(volumes))
	for i, v := range volumes {
		expected[i] = s.ledger.expects(v, Main)
	}
	headers, err := s.ReadAcross(ctx, volumes, headerID)
	if err != nil {
		return nil, err
	}
	for i, v := range volumes {
		if headers[i] != "" {
			present = append(present, v)
		} else if expected[i] {
			s.ledger.noteMissing(v, Main)
		}
	}
	return present, nil
}

func (s *redisStore) inspectAll(ctx context.Context, d *Domain, volumes []Volume) error {
	for _, v := range volumes {
		if err := s.inspect(ctx, d, v); err != nil {
			return err
		}
	}
	return nil
}

// inspect takes any TTLs off a volume's tables, and makes the ledger agree with what is there.
func (s *redisStore) inspect(ctx context.Context, d *Domain, v Volume) error {
	var keys []string
	var expected []bool
	for t := Main; t < daysPerVolume; t++ {
		keys = append(keys, s.key(v, t))
		expected = append(expected, s.ledger.expects(v, t))
	}
	reply, err := s.run(ctx, inspectScript, append(keys, s.marksKey(v)), []any{s.door.Time(), int64(WriteMemory.Seconds())})
	if err != nil {
		return err
	}
	ttls, _ := reply.([]any)
	if len(ttls) != len(keys) {
		return storage.UnexpectedReply(reply, "a TTL for each table")
	}
	for i := range ttls {
		ttl, err := storage.WholeNumber(ttls[i])
		if err != nil {
			return err
		}
		t := Main + Table(i)
		switch {
		case ttl == noSuchKey && expected[i]:
			s.ledger.noteMissing(v, t)
		case ttl > 0:
			s.ledger.list(v, t, time.Duration(ttl)*time.Millisecond)
		case ttl != noSuchKey && !s.ledger.listingOf(v, t).has(v.Shard):
			// Its writer stopped before it could list it.
			s.ledger.list(v, t, d.lifetimeOf(v, t))
		}
	}
	return nil
}

// lifetimeOf returns how long a table is needed from now, as a write to it would.
func (d *Domain) lifetimeOf(v Volume, t Table) time.Duration {
	m := merge{domain: d, batch: &batch{volume: v}, now: d.recorder.Now()}
	if t != Main {
		return m.lifetime(m.lapseOfHours(t))
	}
	return m.lifetime((v.firstDay() + daysPerVolume + d.retention.Load().Days) * hoursPerDay)
}

// deleteLapsed deletes a table at a time. It goes by Redis's clock, as a TTL would, so that a
// replica whose own is wrong deletes nothing early.
func (s *redisStore) deleteLapsed(ctx context.Context) error {
	s.ledger.mu.Lock()
	listings := maps.Clone(s.ledger.copy.listings)
	s.ledger.mu.Unlock()

	now := s.now()
	for key, listed := range listings {
		if listed.Lapses.After(now) {
			continue
		}
		for shard := range Shards {
			if !listed.has(shard) {
				continue
			}
			if err := s.deleteTable(ctx, key.volume(shard), key.Table); err != nil {
				return err
			}
		}
		s.ledger.change(func(b *book) {
			if !b.listings[key].Lapses.After(now) {
				delete(b.listings, key)
			}
		})
	}
	return nil
}

func (s *redisStore) deleteTable(ctx context.Context, v Volume, t Table) error {
	keys := []string{s.key(v, Main), s.key(v, t)}
	if t == Main {
		keys = append(keys, s.marksKey(v))
	}
	_, err := s.run(ctx, deleteScript, keys, nil)
	return err
}
