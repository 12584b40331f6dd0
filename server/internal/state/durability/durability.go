// Package durability warns the operator when consumers, groups or usage history are kept
// somewhere that may lose them. Buckets refill by themselves, but these do not.
//
// It only warns, and refuses nothing. It asks Redis nothing until the rules have plans or
// keep history, and takes a Redis that will not give its settings to be safe.
package durability

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/background"
)

const (
	// Redis's settings change, and so does the server behind an address, so it is asked again.
	askInterval = time.Minute
	// One that will not give them is seldom asked again, since it may log each refusal.
	askIntervalIfRefused = time.Hour
	// While Redis is failing it is not asked, and this is how often its health is looked at.
	healthInterval = time.Second
)

// A Monitor holds what is known of the safety of a replica's data. It is safe for concurrent use.
type Monitor struct {
	// Redis is where the data is kept, or nil.
	Redis *redis.Store
	// HasDataDir says whether the data is kept in files, if there is no Redis.
	HasDataDir bool
	Log        *slog.Logger
	// Go runs work in the background, until the server stops.
	Go func(work func(context.Context))

	// file is where consumers and groups are kept in a data directory, or nil.
	file *policy.File

	policyInUse atomic.Bool // the rules have had plans
	policyLost  atomic.Bool
	evicts      atomic.Bool // Redis may drop consumers and groups to make room
	forgets     atomic.Bool // Redis would restart without them

	watchingHistory sync.Once
}

// PolicyInUse reports whether WatchPolicy has been called.
func (m *Monitor) PolicyInUse() bool { return m.policyInUse.Load() }

// PolicyLost reports whether the store has lost consumers and groups that are not yet restored.
func (m *Monitor) PolicyLost() bool { return m.policyLost.Load() }

// SetPolicyLost logs the start or the end of a loss.
func (m *Monitor) SetPolicyLost(lost bool) {
	m.policyLost.Store(lost)
	if !lost {
		m.Log.Warn("the loss of consumers and groups is over; calls follow what Redis now holds")
		return
	}
	m.Log.Error("Redis has lost consumers and groups. Those in this replica's cache keep their plans, " +
		"and the rest get the default; restore them with tollgate policy import, or run tollgate policy accept-loss")
}

// WatchFile takes up any loss that the policy file records. It is only for start-up.
func (m *Monitor) WatchFile(file *policy.File) error {
	m.file = file
	lost, err := file.Lost()
	m.policyLost.Store(lost)
	if lost {
		m.Log.Error("the policy file has lost consumers and groups, which get the default plan; " +
			"restore them with tollgate policy import, or run tollgate policy accept-loss")
	}
	return err
}

// EndPolicyLoss accepts the consumers and groups as they are, and reports whether any were lost.
func (m *Monitor) EndPolicyLoss(ctx context.Context) (bool, error) {
	if m.Redis != nil {
		return m.Redis.EndTableLoss(ctx)
	}
	if !m.PolicyLost() {
		return false, nil
	}
	if err := m.file.EndLoss(); err != nil {
		return false, err
	}
	m.policyLost.Store(false)
	m.Log.Warn("the loss of consumers and groups is over; calls follow what the policy file now holds")
	return true, nil
}

// PolicyLasts reports whether consumers and groups would survive a restart. It is true of a
// Redis that has not said otherwise.
func (m *Monitor) PolicyLasts() bool {
	if m.Redis == nil {
		return m.HasDataDir
	}
	return !m.evicts.Load() && !m.forgets.Load()
}

// WatchPolicy is for rules that have plans. Only the first call does anything.
func (m *Monitor) WatchPolicy() {
	wasInUse := m.policyInUse.Swap(true)
	if wasInUse {
		return
	}
	if m.Redis != nil {
		m.Go(m.keepCheckingPolicy)
	} else if !m.HasDataDir {
		m.Log.Warn("without --data-dir or Redis, consumers and groups will be lost at restart")
	}
}

// WatchHistory is for rules that keep usage history. Only the first call does anything.
func (m *Monitor) WatchHistory() {
	m.watchingHistory.Do(func() {
		if m.Redis != nil {
			m.Go(m.keepCheckingHistory)
		} else if !m.HasDataDir {
			m.Log.Warn("without --data-dir or Redis, usage history will be lost at restart")
		}
	})
}

func (m *Monitor) keepCheckingPolicy(ctx context.Context) {
	refusals := 0 // in a row
	m.keepAskingRedis(ctx, func() (pause time.Duration, again bool) {
		err := m.CheckPolicy(ctx)
		if err == nil {
			refusals = 0
			return askInterval, true
		}
		// A first failure may be chance, so only a second slows the asking down.
		refusals++
		if refusals > 1 {
			return askIntervalIfRefused, true
		}
		if ctx.Err() == nil {
			m.Log.Warn("cannot tell whether Redis will keep consumers and groups; "+
				"it needs persistence, and a maxmemory-policy other than allkeys-*", "error", err)
		}
		return askInterval, true
	})
}

// CheckPolicy asks Redis for its settings, and warns of each risk when it first appears.
func (m *Monitor) CheckPolicy(ctx context.Context) error {
	evicts, err := m.Redis.MayEvictTable(ctx)
	if err != nil {
		return err
	}
	evictedBefore := m.evicts.Swap(evicts)
	if evicts && !evictedBefore {
		m.Log.Warn("Redis's maxmemory-policy can evict consumers and groups; use noeviction")
	}

	forgets, err := m.Redis.ForgetsTable(ctx)
	if err != nil {
		return err
	}
	forgotBefore := m.forgets.Swap(forgets)
	if forgets && !forgotBefore {
		m.Log.Warn("Redis does not persist, so consumers and groups will be lost when it restarts; set appendonly yes")
	}
	return nil
}

// keepCheckingHistory ends once it has warned.
func (m *Monitor) keepCheckingHistory(ctx context.Context) {
	m.keepAskingRedis(ctx, func() (pause time.Duration, again bool) {
		// History has no TTLs, so it is as safe as the table.
		evicts, err := m.Redis.MayEvictTable(ctx)
		if evicts {
			m.Log.Warn("Redis's maxmemory-policy can evict usage history; use noeviction")
			return 0, false
		}
		if err != nil {
			// History needs plans, so the check of the policy has warned of this already.
			return askIntervalIfRefused, true
		}
		return askInterval, true
	})
}

// keepAskingRedis calls ask as soon as Redis is up, and again after each pause that it
// returns. The pauses differ, so this is not a background.Loop.
func (m *Monitor) keepAskingRedis(ctx context.Context, ask func() (pause time.Duration, again bool)) {
	for {
		pause := healthInterval
		if m.Redis.Healthy() {
			var again bool
			pause, again = ask()
			if !again {
				return
			}
		}
		if !background.Sleep(ctx, pause) {
			return
		}
	}
}
