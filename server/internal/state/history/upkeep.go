package history

import (
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	syncInterval = time.Second
	// syncGather lets the tables that one turn of shards begins be listed in one write.
	syncGather = 20 * time.Millisecond
	// The volumes that are being written are patrolled often, and all of them seldom.
	patrolInterval     = time.Minute
	fullPatrolInterval = time.Hour
	patrolRetry        = 5 * time.Second
)

// keepLedger keeps the ledger in step with the store and the other replicas, until ctx ends.
func (r *Recorder) keepLedger(ctx context.Context) {
	var logged time.Time
	var warning bounded.Sometimes
	var failed error
	round := func(ctx context.Context) {
		if failed == nil {
			r.recordDrops() // While the store is away they wait, or the changes would pile up.
		}
		failed = r.ledger.sync(ctx)
		gap := r.latestGap()
		isNew := gap.Found.After(logged) && r.HasNewGap()
		if isNew && warning.IsDue(r.Now(), warningInterval) {
			r.Log.Error("usage history has been lost, so reports of that time are incomplete",
				"domain", gap.Domain, "until", gap.To, "cause", gap.Cause)
			logged = gap.Found
		}
	}
	round(ctx)
	background.Loop{Period: syncInterval, Wake: r.ledger.changed, Gather: syncGather, Work: round}.Run(ctx)
}

func (r *Recorder) recordDrops() {
	for _, domain := range *r.domains.Load() {
		domain.recordDrops()
	}
}

// keepPatrolling looks after the tables in Redis, until ctx ends.
func (r *Recorder) keepPatrolling(ctx context.Context) {
	var next, nextFull time.Time
	var warning bounded.Sometimes
	round := func(ctx context.Context) {
		now := time.Now()
		if r.ledger.wasLost.Swap(false) {
			nextFull = time.Time{}
			// Under allkeys-* that can happen every second, so the patrols are spaced out.
			if next.Sub(now) > patrolRetry {
				next = next.Add(patrolRetry - patrolInterval)
			}
		}
		if now.Before(next) {
			return
		}
		isFull := !now.Before(nextFull)
		err := r.Patrol(ctx, isFull)
		if err != nil {
			if ctx.Err() == nil && warning.IsDue(now, fullPatrolInterval) {
				r.Log.Warn("cannot check usage history, or delete what has lapsed; will keep trying", "error", err)
			}
			next = time.Now().Add(patrolRetry)
			return
		}
		next = time.Now().Add(patrolInterval)
		if isFull {
			nextFull = now.Add(fullPatrolInterval)
		}
	}
	round(ctx)
	background.Loop{Period: syncInterval, Work: round}.Run(ctx)
}

// Patrol looks after the tables in Redis: it finds those that are missing, takes over those that
// an earlier release gave a TTL, and deletes those that have lapsed. Unless it is full, it
// looks only at the volumes of today and yesterday. Each of its steps is of one volume of one shard.
func (r *Recorder) Patrol(ctx context.Context, isFull bool) error {
	if r.redis == nil {
		return nil
	}
	if err := r.ledger.refresh(ctx); err != nil {
		return err
	}
	for _, domain := range *r.domains.Load() {
		span := domain.kept(Day)
		if !isFull {
			span.from = max(span.from, span.to-2*hoursPerDay)
		}
		if err := r.redis.patrol(ctx, domain, span); err != nil {
			return err
		}
	}
	if err := r.redis.deleteLapsed(ctx); err != nil {
		return err
	}
	return r.ledger.refresh(ctx)
}

// Sweep deletes the tables in Redis that have lapsed, even if the rules no longer keep any history.
func (r *Recorder) Sweep(ctx context.Context) error {
	if r.redis == nil {
		return nil
	}
	// A service that has never kept history is not given a ledger.
	stored, err := r.redis.readBook(ctx, stamp{}, false)
	if err != nil || stored.epoch == "" {
		return err
	}
	return r.Patrol(ctx, false)
}
