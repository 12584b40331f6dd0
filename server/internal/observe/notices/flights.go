package notices

import (
	"context"
	_ "embed"
	"fmt"
	"maps"
	"strconv"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

const (
	// flightLease is how long a call counts as in flight if its receipt never comes back. Its
	// estimate is usage after that.
	flightLease = 15 * time.Minute
	// flightsKept is how long a flight is remembered after its end, for the levels read before it.
	flightsKept = 30 * time.Second
	// maxFlights bounds those of one bucket, and maxLocalFlights all that are in memory.
	maxFlights      = 20_000
	maxLocalFlights = 1_000_000
)

// A flight is an estimate that a bucket holds for a call that has not been settled.
type flight struct {
	id uint64
	// These are Unix microseconds on the store's clock.
	from, until int64
	estimate    config.Amount
}

// heldAt returns the estimate if a level that was read at an instant holds it, and otherwise 0.
// Calls that are decided together have one instant, so a tie counts as held.
func (f flight) heldAt(at int64) config.Amount {
	if f.from <= at && at <= f.until {
		return f.estimate
	}
	return 0
}

// A FlightLog keeps the flights of the buckets that are near a threshold, for all replicas. Since
// it has their times, it can say what a level held when it was read, however long ago that is
// within flightsKept.
type FlightLog interface {
	// record adds flights, or brings their ends forward, and returns how many had no room. now
	// is the latest time that has been seen on the store's clock.
	record(ctx context.Context, bucket string, flights []flight, now int64) (refused int, err error)
	// after returns at least the flights that do not end before an instant.
	after(ctx context.Context, bucket string, at int64) ([]flight, error)
	// forget drops a bucket's flights.
	forget(ctx context.Context, bucket string) error
	// sweep drops what has lapsed, unless that goes by itself.
	sweep(now int64)
}

//go:embed flights.lua
var flightsLua string

var flightsScript = goredis.NewScript(flightsLua)

// flightFormat is a flight as a member of a sorted set, whose score is its end. It starts with
// the format's version.
const flightFormat = "1 %x %x %x"

type redisFlights struct{ door redisdoor.Door }

// FlightsInRedis returns the log that replicas share.
func FlightsInRedis(door redisdoor.Door) FlightLog { return redisFlights{door} }

// flightsKey needs no scope, since the bucket's key has it.
func flightsKey(bucket string) string { return storage.KeyPrefix + bucket + "!flights" }

func (r redisFlights) record(ctx context.Context, bucket string, flights []flight, now int64) (refused int, _ error) {
	for some := range slices.Chunk(flights, storage.ItemsPerCommand) {
		more, err := r.recordAtOnce(ctx, bucket, some, now)
		if err != nil {
			return refused, err
		}
		refused += more
	}
	return refused, nil
}

func (r redisFlights) recordAtOnce(ctx context.Context, bucket string, flights []flight, now int64) (refused int, _ error) {
	args := []any{now - flightsKept.Microseconds(), maxFlights, (flightLease + flightsKept).Milliseconds()}
	for _, f := range flights {
		args = append(args, fmt.Sprintf(flightFormat, f.id, f.from, int64(f.estimate)), f.until)
	}
	return r.door.Run(ctx, flightsScript, []string{flightsKey(bucket)}, args...).Int()
}

func (r redisFlights) after(ctx context.Context, bucket string, at int64) (flights []flight, err error) {
	span := &goredis.ZRangeBy{Min: strconv.FormatInt(at, 10), Max: "+inf"}
	members, err := r.door.Store.Client().ZRangeByScoreWithScores(ctx, flightsKey(bucket), span).Result()
	for _, member := range members {
		f := flight{until: int64(member.Score)}
		text, _ := member.Member.(string)
		if _, err := fmt.Sscanf(text, flightFormat, &f.id, &f.from, &f.estimate); err == nil {
			flights = append(flights, f)
		}
	}
	return flights, err
}

func (r redisFlights) forget(ctx context.Context, bucket string) error {
	// The documented ACL has no DEL.
	return r.door.Store.Client().ZRemRangeByScore(ctx, flightsKey(bucket), "-inf", "+inf").Err()
}

func (redisFlights) sweep(int64) {}

type localFlights struct {
	mu      sync.Mutex
	buckets map[string]map[uint64]flight
	count   int
}

// FlightsInMemory returns the log of a replica that is alone.
func FlightsInMemory() FlightLog { return &localFlights{buckets: map[string]map[uint64]flight{}} }

func (l *localFlights) record(_ context.Context, bucket string, flights []flight, _ int64) (refused int, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	known := l.buckets[bucket]
	if known == nil {
		known = map[uint64]flight{}
		l.buckets[bucket] = known
	}
	for _, f := range flights {
		earlier, isKnown := known[f.id]
		switch {
		case isKnown:
			f.until = min(f.until, earlier.until)
		case len(known) >= maxFlights || l.count >= maxLocalFlights:
			refused++
			continue
		default:
			l.count++
		}
		known[f.id] = f
	}
	return refused, nil
}

func (l *localFlights) after(_ context.Context, bucket string, at int64) (flights []flight, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.buckets[bucket] {
		if f.until >= at {
			flights = append(flights, f)
		}
	}
	return flights, nil
}

func (l *localFlights) forget(_ context.Context, bucket string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.count -= len(l.buckets[bucket])
	delete(l.buckets, bucket)
	return nil
}

func (l *localFlights) sweep(now int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.count = 0
	for bucket, known := range l.buckets {
		maps.DeleteFunc(known, func(_ uint64, f flight) bool { return f.until < now-flightsKept.Microseconds() })
		l.count += len(known)
		if len(known) == 0 {
			delete(l.buckets, bucket)
		}
	}
}
