package carry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// keysPerScan keeps each SCAN to about a millisecond of Redis's time.
const keysPerScan = 1000

var errProxy = errors.New("a backup lists buckets with SCAN, which cannot reach every server behind this proxy")

// Backup implements Buckets. It is the only user of SCAN.
func (r *Redis) Backup(ctx context.Context, visit func(record string) error) error {
	own, err := r.origin(ctx)
	if err != nil {
		return err
	}
	servers, err := r.servers(ctx)
	if err != nil {
		return err
	}
	// These go first, so that one that gets its key meanwhile is found under that.
	err = r.scanWaiting(ctx, func(_, record string) error { return visit(record) })
	if err != nil {
		return err
	}
	for _, server := range servers {
		if err := r.backUpServer(ctx, server, own, visit); err != nil {
			return err
		}
	}
	return nil
}

// servers returns a client of each master.
func (r *Redis) servers(ctx context.Context) (servers []goredis.Cmdable, _ error) {
	client := r.client()
	cluster, isCluster := client.(*goredis.ClusterClient)
	if !isCluster {
		if r.spreadsKeys() {
			return nil, errProxy
		}
		return []goredis.Cmdable{client}, nil
	}
	var mu sync.Mutex
	err := cluster.ForEachMaster(ctx, func(_ context.Context, master *goredis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		servers = append(servers, master)
		return nil
	})
	return servers, err
}

// spreadsKeys reports whether the store has found keys with different tags to be on different servers.
func (r *Redis) spreadsKeys() bool {
	partitionOf := func(tag int) uint64 {
		return r.door.Store.Partition(&backend.Request{Key: []byte("{" + strconv.Itoa(tag) + "}"), Shape: new(backend.Shape)})
	}
	return partitionOf(1) != partitionOf(2)
}

func (r *Redis) backUpServer(ctx context.Context, server goredis.Cmdable, own origin, visit func(string) error) error {
	var cursor uint64
	for {
		found, next, err := server.Scan(ctx, cursor, storage.KeyPrefix+"{*", keysPerScan).Result()
		if err != nil {
			return fmt.Errorf("a backup lists buckets with SCAN, so Redis's ACL needs +scan, and a proxy must pass it: %w", err)
		}
		var keys []string
		for _, key := range found {
			key = strings.TrimPrefix(key, storage.KeyPrefix)
			name, isLimit := parseKey(key)
			if isLimit && name.mayBeIn(r.door.Scope) {
				keys = append(keys, key)
			}
		}
		for some := range slices.Chunk(keys, keysPerTrip) {
			if err := r.backUpKeys(ctx, some, own, visit); err != nil {
				return err
			}
		}
		if next == 0 {
			return nil
		}
		cursor = next
	}
}

func (r *Redis) backUpKeys(ctx context.Context, keys []string, own origin, visit func(string) error) error {
	values, err := r.read(ctx, keys)
	if err != nil {
		return err
	}
	now := r.now().UnixMicro()
	for i, key := range keys {
		name, _ := parseKey(key)
		b, isBucket := parseValue(values[i].value, name)
		if !isBucket || keptUntil(b) <= now {
			continue
		}
		parts := append([]part{{origin: own, Bucket: b}}, parseLedger(values[i].ledger)...)
		if err := visit(record{key: key, parts: parts}.encode()); err != nil {
			return err
		}
	}
	return nil
}
