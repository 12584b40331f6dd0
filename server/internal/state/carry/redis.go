package carry

import (
	"cmp"
	"context"
	_ "embed" // for the script
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

const (
	// originCopies spreads the origin over a cluster. If it were lost with one shard, the
	// buckets of the others would be taken for another store's, and counted twice.
	originCopies = 16
	originField  = "id"
	ledgerSuffix = "!restored"

	// keysPerTrip bounds the memory of a round trip, even if all its keys are long logs.
	keysPerTrip = 100
	maxSwaps    = 50
	// spareSeconds is added to each lifetime, for a replica whose clock is ahead of Redis's.
	spareSeconds = 60
)

//go:embed swap.lua
var swapLua string

var swapScript = goredis.NewScript(swapLua)

// Redis is the Buckets of the replicas that share a Redis and a --key-prefix.
type Redis struct {
	door redisdoor.Door
	now  func() time.Time
	// waiting is nil while no bucket waits for its key.
	waiting atomic.Pointer[waitingList]
	// refreshing keeps an earlier reading of that list from replacing a later one.
	refreshing sync.Mutex
}

// NewRedis returns the Buckets behind a door.
func NewRedis(door redisdoor.Door, now func() time.Time) *Redis { return &Redis{door: door, now: now} }

func (r *Redis) client() goredis.UniversalClient { return r.door.Store.Client() }

// Identity implements Buckets.
func (r *Redis) Identity(ctx context.Context) (string, error) {
	own, err := r.origin(ctx)
	return strconv.FormatUint(uint64(own), 10), err
}

// origin returns the store's origin, and writes the copies of it that are missing.
func (r *Redis) origin(ctx context.Context) (origin, error) {
	keys := make([]string, originCopies)
	reads := make([]*goredis.SliceCmd, originCopies)
	pipe := r.client().Pipeline()
	for i := range keys {
		keys[i] = r.door.KeyStart("origin" + strconv.Itoa(i))
		reads[i] = pipe.HMGet(ctx, keys[i], originField)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return 0, err
	}
	var id string
	var missing []string
	for i, read := range reads {
		stored := textAt(read, 0)
		id = cmp.Or(id, stored)
		if stored == "" {
			missing = append(missing, keys[i])
		}
	}
	id = cmp.Or(id, strconv.FormatUint(rand.Uint64(), 10))
	for _, key := range missing {
		if err := r.client().HSetNX(ctx, key, originField, id).Err(); err != nil {
			return 0, err
		}
		// Another replica may have written its own first.
		stored, err := r.client().HGet(ctx, key, originField).Result()
		if err != nil {
			return 0, err
		}
		id = stored
	}
	number, err := strconv.ParseUint(id, 10, 64)
	return origin(number), err
}

// textAt returns an item of a reply, or "" if it has none.
func textAt(read *goredis.SliceCmd, i int) string {
	if i >= len(read.Val()) {
		return ""
	}
	text, _ := read.Val()[i].(string)
	return text
}

// stored is what Redis held for a bucket when it was read.
type stored struct{ value, ledger string }

// read uses a pipeline, since the keys may be in any slots.
func (r *Redis) read(ctx context.Context, keys []string) ([]stored, error) {
	pipe := r.client().Pipeline()
	reads := make([]*goredis.SliceCmd, len(keys))
	for i, key := range keys {
		reads[i] = pipe.MGet(ctx, redisKeys(key)...)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	values := make([]stored, len(keys))
	for i, read := range reads {
		values[i] = stored{value: textAt(read, 0), ledger: textAt(read, 1)}
	}
	return values, nil
}

// redisKeys returns those of a bucket and its ledger, which share a slot.
func redisKeys(key string) []string {
	return []string{storage.KeyPrefix + key, storage.KeyPrefix + key + ledgerSuffix}
}

// Restore implements Buckets.
func (r *Redis) Restore(ctx context.Context, backupID string, texts []string) error {
	records, err := parseRecords(texts)
	if err != nil {
		return err
	}
	own, err := r.origin(ctx)
	if err != nil {
		return err
	}
	var named, nameless []record
	for _, one := range records {
		if one.key == "" {
			nameless = append(nameless, one)
		} else {
			named = append(named, one)
		}
	}
	for some := range slices.Chunk(named, keysPerTrip) {
		if err := r.mergeAll(ctx, own, some); err != nil {
			return err
		}
	}
	return r.leaveWaiting(ctx, backupID, nameless)
}

// mergeAll adds records that have keys to their buckets.
func (r *Redis) mergeAll(ctx context.Context, own origin, records []record) (err error) {
	run := swapScript.EvalSha
	for range maxSwaps {
		records, err = r.tryMerging(ctx, own, records, run)
		if goredis.HasErrorPrefix(err, "NOSCRIPT") {
			run = swapScript.Eval
			continue
		}
		if err != nil || len(records) == 0 {
			return err
		}
	}
	return fmt.Errorf("%d buckets are charged too often to be restored just now", len(records))
}

// An evalFunc is a script's Eval or its EvalSha.
type evalFunc func(context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

// tryMerging returns the records that must be tried again.
func (r *Redis) tryMerging(ctx context.Context, own origin, records []record, run evalFunc) (again []record, _ error) {
	keys := make([]string, len(records))
	for i, one := range records {
		keys[i] = one.key
	}
	values, err := r.read(ctx, keys)
	if err != nil {
		return records, err
	}

	pipe := r.client().Pipeline()
	swaps := map[int]*goredis.Cmd{}
	for i, one := range records {
		args := swapArguments(own, one, values[i], r.now().UnixMicro())
		if args != nil {
			swaps[i] = run(ctx, pipe, redisKeys(one.key), args...)
		}
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return records, err
	}
	for i, swap := range swaps {
		written, numberErr := storage.WholeNumber(swap.Val())
		err = errors.Join(err, numberErr)
		if written == 0 {
			again = append(again, records[i])
		}
	}
	return again, err
}

// swapArguments returns those of swap.lua, or nil if there is nothing to write.
func swapArguments(own origin, one record, old stored, now int64) []any {
	name, _ := parseKey(one.key)
	before, isBucket := parseValue(old.value, name)
	h := holding{part: part{origin: own, Bucket: before}, ledger: parseLedger(old.ledger)}
	// A key that holds something else is left alone, as calls leave it.
	if !isBucket || !h.merge(one.parts, now) {
		return nil
	}

	var adds string
	if before.Expires > now && !name.isLog {
		adds = "window"
		if kindOf(before) == steady {
			adds = "steady"
		}
	}
	var ledger string
	if len(h.ledger) > 0 {
		ledger = encodeLedger(h.ledger)
	}
	lifetime := secondsUntil(keptUntil(h.Bucket), now)
	ledgerLifetime := secondsUntil(lastExpiry(h.ledger), now)
	return []any{old.value, old.ledger, encodeValue(h.Bucket), ledger, lifetime, ledgerLifetime, adds}
}

func secondsUntil(expires, now int64) int64 {
	return max(expires-now, 0)/microsPerSecond + spareSeconds
}
