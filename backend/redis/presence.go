package redis

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"

	"errors"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

const replicasKey = storage.KeyPrefix + "replicas"

var checkInScript = loadTimedScript("check_in")

// presence is this replica's standing among those that share the Redis.
type presence struct {
	id       string
	replicas atomic.Int64
	// After an outage the replicas check in one by one, so the count is the
	// highest of the last few.
	recent [3]int64
}

// Replicas returns how many replicas were last seen, this one included.
func (s *Store) Replicas() int { return int(max(s.presence.replicas.Load(), 1)) }

// ReplicaID returns what tells this replica from the others. It is new at each start.
func (s *Store) ReplicaID() string { return s.presence.id }

// ReplicaIDs returns the ids of the replicas that are checked in, whatever their release.
func (s *Store) ReplicaIDs(ctx context.Context) (ids []string, err error) {
	if s.CountersOnly() {
		return nil, errors.New("replicas that send only counters do not check in")
	}
	members, err := s.conn.Load().ZRange(ctx, replicasKey, 0, -1).Result()
	for _, member := range members {
		if id, scope, scoped := strings.Cut(member, "@"); !scoped || scope == s.scope {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// member is this replica's name in the list of them.
func (s *Store) member() string { return s.presence.id + "@" + s.scope }

func (s *Store) checkIn() error {
	now, _ := s.scriptClock()
	count, err := numberOf(checkInScript.Run(s.lifetime, s.conn.Load(), []string{replicasKey}, s.member(), now))
	if p := &s.presence; err == nil {
		p.recent = [3]int64{count, p.recent[0], p.recent[1]}
		p.replicas.Store(slices.Max(p.recent[:]))
	}
	return err
}

func (s *Store) checkOut() {
	if s.needsReplicas.Load() && s.health.reachable.Load() {
		// If this fails, the entry lapses in a few seconds.
		s.conn.Load().ZRem(context.Background(), replicasKey, s.member())
	}
}
