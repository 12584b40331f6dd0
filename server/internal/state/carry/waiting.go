package carry

import (
	"context"
	"crypto/rand"
	_ "embed" // for the script
	"encoding/binary"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// The store in memory keeps only a digest of each key, so a bucket from there cannot be written
// under its key in Redis. It waits in a hash, and each replica holds a list of the digests that
// wait. The first call whose key has one of them adds that record to its bucket, as adopt.go does.

const (
	pollInterval = time.Second
	// loadTimeout bounds the reading of the list.
	loadTimeout  = 5 * time.Minute
	startTimeout = 5 * time.Second
	digestSize   = 16
)

var (
	//go:embed wait.lua
	waitLua    string
	waitScript = goredis.NewScript(waitLua)

	// Not every proxy that passes scripts passes HSCAN.
	scanScript = goredis.NewScript(`return redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 500)`)
	// A backup that left nothing waiting has no field, and gets none.
	finishScript = goredis.NewScript(`
if redis.call('HGET', KEYS[2], ARGV[1]) then redis.call('HSET', KEYS[2], ARGV[1], ARGV[2]) end
return 1`)
	backupsScript = goredis.NewScript(`return redis.call('HGETALL', KEYS[2])`)
)

// A waitingList says which buckets waited when it was read. It takes twelve bytes for each.
type waitingList struct {
	// backups has a text for each backup's id, which changes whenever a restore of it finishes.
	backups map[string]string
	origin  origin
	// digests has the first word of each, in order.
	digests []uint64
	adopted []atomic.Bool
}

// waitingKeys returns the keys of wait.lua. Every script is given both, so that a proxy routes
// all by the same first one.
func (r *Redis) waitingKeys() []string {
	start := r.door.KeyStart("waiting")
	return []string{start + "buckets", start + "backups"}
}

func waitingField(digest storage.Digest, backupID string) string {
	return string(storage.AppendWords(nil, digest[0], digest[1])) + backupID
}

func (r *Redis) leaveWaiting(ctx context.Context, backupID string, records []record) error {
	now := r.now().UnixMicro()
	records = slices.DeleteFunc(records, func(one record) bool { return keptUntil(one.parts[0].Bucket) <= now })
	for some := range slices.Chunk(records, keysPerTrip) {
		var last int64
		var pairs []any
		for _, one := range some {
			last = max(last, keptUntil(one.parts[0].Bucket))
			pairs = append(pairs, waitingField(one.digest, backupID), one.encode())
		}
		args := append([]any{backupID, secondsUntil(last, now)}, pairs...)
		if err := r.door.Run(ctx, waitScript, r.waitingKeys(), args...).Err(); err != nil {
			return err
		}
	}
	return nil
}

// Finish implements Buckets. It has every replica read the list again, and waits for this one.
func (r *Redis) Finish(ctx context.Context, backupID string) error {
	if err := r.door.Run(ctx, finishScript, r.waitingKeys(), backupID, rand.Text()).Err(); err != nil {
		return err
	}
	return r.refresh(ctx)
}

// Start reads the list before the replica serves, so that its first calls find their usage. If that
// takes too long, Run reads it.
func (r *Redis) Start(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	r.poll(ctx)
}

// Run keeps the list in step with Redis, until ctx ends.
func (r *Redis) Run(ctx context.Context) {
	background.Loop{Period: pollInterval, Timeout: loadTimeout, Work: r.poll}.Run(ctx)
}

// poll leaves the list as it is if Redis fails.
func (r *Redis) poll(ctx context.Context) {
	if r.door.Store.Healthy() {
		_ = r.refresh(ctx)
	}
}

// refresh reads the list, if a restore has changed it.
func (r *Redis) refresh(ctx context.Context) error {
	r.refreshing.Lock()
	defer r.refreshing.Unlock()
	backups, err := r.readBackups(ctx)
	if err != nil {
		return err
	}
	if len(backups) == 0 {
		r.waiting.Store(nil)
		return nil
	}
	if known := r.waiting.Load(); known != nil && maps.Equal(known.backups, backups) {
		return nil
	}

	list := &waitingList{backups: backups}
	if list.origin, err = r.origin(ctx); err != nil {
		return err
	}
	err = r.scanWaiting(ctx, func(field, _ string) error {
		list.digests = append(list.digests, binary.LittleEndian.Uint64([]byte(field)))
		return nil
	})
	if err != nil {
		return err
	}
	slices.Sort(list.digests)
	list.digests = slices.Compact(list.digests)
	list.adopted = make([]atomic.Bool, len(list.digests))
	r.waiting.Store(list)
	return nil
}

func (r *Redis) readBackups(ctx context.Context) (map[string]string, error) {
	pairs, err := r.door.Run(ctx, backupsScript, r.waitingKeys()).StringSlice()
	backups := map[string]string{}
	for ; len(pairs) >= 2; pairs = pairs[2:] {
		backups[pairs[0]] = pairs[1]
	}
	return backups, err
}

// scanWaiting visits each record that waits, and deletes those that have lapsed.
func (r *Redis) scanWaiting(ctx context.Context, visit func(field, record string) error) error {
	const startAndEnd = "0"
	var cursor any = startAndEnd
	for {
		reply, err := r.door.Run(ctx, scanScript, r.waitingKeys(), cursor).Slice()
		if err != nil {
			return err
		}
		if len(reply) != 2 {
			return storage.UnexpectedReply(reply, "a cursor and records")
		}
		pairs, err := storage.Texts(reply[1])
		if err != nil {
			return err
		}
		if err := r.visitWaiting(ctx, pairs, visit); err != nil {
			return err
		}
		cursor = reply[0]
		if cursor == startAndEnd {
			return nil
		}
	}
}

func (r *Redis) visitWaiting(ctx context.Context, pairs []string, visit func(field, record string) error) error {
	now := r.now().UnixMicro()
	var lapsed []string
	for ; len(pairs) >= 2; pairs = pairs[2:] {
		field := pairs[0]
		one, err := parseRecord(pairs[1])
		if err != nil || len(field) < digestSize {
			continue // a later release may have written it
		}
		if keptUntil(one.parts[0].Bucket) <= now {
			lapsed = append(lapsed, field)
			continue
		}
		if err := visit(field, pairs[1]); err != nil {
			return err
		}
	}
	return r.stopWaiting(ctx, lapsed)
}

func (r *Redis) stopWaiting(ctx context.Context, fields []string) error {
	for some := range slices.Chunk(fields, storage.ItemsPerCommand) {
		if err := r.client().HDel(ctx, r.waitingKeys()[0], some...).Err(); err != nil {
			return err
		}
	}
	return nil
}
