package redis

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// replicasKey holds a sorted set of the replicas, scored by when they last checked in.
const replicasKey = storage.KeyPrefix + "replicas"

var checkInScript = loadTimedScript("check_in")

// presence is this replica's entry in the list of those that share the Redis, and its count
// of them. In an outage each replica admits its share of a limit, so a count that is too
// high is the safe side.
type presence struct {
	id    string
	scope string
	// replicas is the highest of the recent counts, because after an outage the replicas
	// check in one by one.
	replicas     atomic.Int64
	recentCounts [3]int64 // the newest first
}

// member is this replica's name in the list.
func (p *presence) member() string {
	return p.id + "@" + p.scope
}

func (p *presence) recordCount(count int64) {
	copy(p.recentCounts[1:], p.recentCounts[:])
	p.recentCounts[0] = count
	p.replicas.Store(slices.Max(p.recentCounts[:]))
}

// Replicas returns how many replicas were last seen, this one included. It does not wait for
// Redis, and keeps its last value through an outage.
func (s *Store) Replicas() int {
	return int(max(s.presence.replicas.Load(), 1))
}

// ReplicaID returns what tells this replica from the others: [Options.ReplicaID], or the one
// that was made up when the store was opened.
func (s *Store) ReplicaID() string {
	return s.presence.id
}

// ReplicaIDs asks Redis for the ids of the replicas that are checked in with this one's
// [Options.Scope]. One that was killed is listed for a few seconds more. It fails while
// [Store.CountersOnly] holds.
func (s *Store) ReplicaIDs(ctx context.Context) (ids []string, err error) {
	if s.CountersOnly() {
		return nil, errors.New("replicas that send only counters do not check in")
	}
	members, err := s.connector.current().ZRange(ctx, replicasKey, 0, -1).Result()
	for _, member := range members {
		// Replicas of the first release give no scope, so they belong to all.
		id, scope, hasScope := strings.Cut(member, "@")
		if !hasScope || scope == s.presence.scope {
			ids = append(ids, id)
		}
	}
	return ids, err
}

func (s *Store) checkIn() error {
	now, _ := s.settings.scriptClock()
	keys := []string{replicasKey}
	count, err := numberOf(checkInScript.Run(s.workers.lifetime, s.connector.current(), keys, s.presence.member(), now))
	if err != nil {
		return err
	}
	s.presence.recordCount(count)
	return nil
}

func (s *Store) checkOut() {
	// Closing does not wait for a Redis that is known to be down. If this is skipped or
	// fails, the entry lapses in a few seconds.
	if s.needs.replicas.Load() && s.health.reachable.Load() {
		s.connector.current().ZRem(context.Background(), replicasKey, s.presence.member())
	}
}
