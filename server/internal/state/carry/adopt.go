package carry

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// Before returns a store that adds any waiting usage to a call's buckets, and then lets next
// decide the call. While nothing waits, that costs a call one load of a pointer.
func (r *Redis) Before(next backend.Store, timeout time.Duration) backend.ImmediateStore {
	return &adopter{redis: r, next: next, timeout: timeout}
}

type adopter struct {
	redis   *Redis
	next    backend.Store
	timeout time.Duration
}

// TryTake implements backend.ImmediateStore.
func (a *adopter) TryTake(requests []backend.Request, results []backend.Result) (decided bool) {
	if len(a.redis.waiting.Load().find(requests)) > 0 {
		return false
	}
	return backend.TryTake(a.next, requests, results)
}

// Take implements backend.Store.
func (a *adopter) Take(deadline time.Time, requests []backend.Request, results []backend.Result) error {
	list := a.redis.waiting.Load()
	found := list.find(requests)
	if len(found) > 0 && a.redis.door.Store.Healthy() {
		// Half of the caller's time is left for the call itself.
		patience := a.timeout
		if !deadline.IsZero() {
			patience = min(patience, time.Until(deadline)/2)
		}
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		// If this fails the usage goes on waiting, and a later call adds it.
		_ = a.redis.adopt(ctx, list, found)
		cancel()
	}
	return a.next.Take(deadline, requests, results)
}

// A match is a key that a waiting record seems to have.
type match struct {
	record
	index int // in the list
}

// find returns the keys of a call that wait. The list may be nil.
func (l *waitingList) find(requests []backend.Request) (found []match) {
	if l == nil || len(l.digests) == 0 {
		return nil
	}
	for i := range requests {
		r := &requests[i]
		digest := digestOf(r.Key, r.Shape.Period)
		index, waited := slices.BinarySearch(l.digests, digest[0])
		if waited && !l.adopted[index].Load() {
			found = append(found, match{record: record{key: string(r.Key), digest: digest}, index: index})
		}
	}
	return found
}

// adopt adds the waiting records of some keys to their buckets. Replicas may do that at the same
// time, and the ledgers see to it that each record counts once.
func (r *Redis) adopt(ctx context.Context, list *waitingList, found []match) error {
	// Each key has a field for each backup.
	keysPerCommand := max(storage.ItemsPerCommand/max(len(list.backups), 1), 1)
	for some := range slices.Chunk(found, keysPerCommand) {
		if err := r.adoptAtOnce(ctx, list, some); err != nil {
			return err
		}
	}
	return nil
}

func (r *Redis) adoptAtOnce(ctx context.Context, list *waitingList, found []match) error {
	var fields, keys []string
	for _, m := range found {
		for backupID := range list.backups {
			fields = append(fields, waitingField(m.digest, backupID))
			keys = append(keys, m.key)
		}
	}
	read := r.client().HMGet(ctx, r.waitingKeys()[0], fields...)
	if err := read.Err(); err != nil {
		return err
	}

	var records []record
	var done []string
	for i, key := range keys {
		one, err := parseRecord(textAt(read, i))
		if err != nil {
			continue // another replica has adopted it, or it is not of this backup
		}
		done = append(done, fields[i])
		// A backup from memory also has guards, which start afresh.
		if _, isLimit := parseKey(key); isLimit {
			one.key = key
			records = append(records, one)
		}
	}
	if err := r.mergeAll(ctx, list.origin, records); err != nil {
		return err
	}
	for _, m := range found {
		list.adopted[m.index].Store(true)
	}
	return r.stopWaiting(ctx, done)
}
