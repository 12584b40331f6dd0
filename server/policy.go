package server

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	maxMissingPlanWarnings = 100

	// Redis's settings change, and so does the server behind an address. One that will
	// not give them is seldom asked again, since it may log each refusal.
	durabilityInterval, durabilityIntervalIfRefused = time.Minute, time.Hour
)

// policyHealth is what is known of the safety of consumers and groups.
type policyHealth struct {
	inUse           atomic.Bool // the rules have had plans
	lost            atomic.Bool
	evicts, forgets atomic.Bool // Redis's settings
}

func (s *server) openPolicy(table backend.Table) {
	s.policy = policy.New(table, policy.Options{
		Now:        s.clock().Now,
		Failed:     func() { s.metrics.StoreErrors.Add("policy") },
		Overflowed: func() { s.metrics.Overflows.Add("policy_cache") },
		InUse:      s.policyHealth.inUse.Load,
		Lost:       s.reportPolicyLoss,
	})
	s.metrics.Flag("policy.lost", "Whether Redis has lost consumers and groups, and they have not been restored.", s.policyHealth.lost.Load)
	s.run(s.policy.Run)
}

func (s *server) reportPolicyLoss(lost bool) {
	if s.policyHealth.lost.Store(lost); lost {
		s.log.Error("Redis has lost consumers and groups. Those in this replica's cache keep their plans, and the rest get the default; " +
			"restore them with tollgate policy import, or run tollgate policy accept-loss")
	} else {
		s.log.Warn("the loss of consumers and groups is over; calls follow what Redis now holds")
	}
}

// policyLasts is true of a Redis that has not said otherwise.
func (s *server) policyLasts() bool {
	if len(s.redis) == 0 {
		return s.DataDir != ""
	}
	return !s.policyHealth.evicts.Load() && !s.policyHealth.forgets.Load()
}

// checkPolicyAgainst warns, once rules have plans, if who is on them will not last.
func (s *server) checkPolicyAgainst(rules *config.Rules) {
	s.missingPlans.Store(bounded.NewTable[[2]string, sync.Once](maxMissingPlanWarnings))
	hasPlans := slices.ContainsFunc(rules.Domains, func(d *config.Domain) bool { return len(d.Plans) > 0 })
	switch {
	case !hasPlans || s.policyHealth.inUse.Swap(true):
	case len(s.redis) > 0:
		s.run(s.watchDurability)
	case s.DataDir == "":
		s.log.Warn("without --data-dir or Redis, consumers and groups will be lost at restart")
	}
}

// keepAskingRedis calls ask once Redis is up, and again after each pause that it returns,
// until that is 0.
func (s *server) keepAskingRedis(ctx context.Context, ask func() (pause time.Duration)) {
	for {
		pause := time.Second
		if s.redis[0].Healthy() {
			if pause = ask(); pause == 0 {
				return
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (s *server) watchDurability(ctx context.Context) {
	var refusedBefore bool
	s.keepAskingRedis(ctx, func() (pause time.Duration) {
		err := s.checkDurability(ctx)
		if pause = durabilityInterval; err != nil && refusedBefore {
			pause = durabilityIntervalIfRefused
		} else if err != nil && ctx.Err() == nil {
			s.log.Warn("cannot tell whether Redis will keep consumers and groups; it needs persistence, and a maxmemory-policy other than allkeys-*", "error", err)
		}
		refusedBefore = err != nil
		return pause
	})
}

// checkDurability warns of each risk when it first appears.
func (s *server) checkDurability(ctx context.Context) error {
	evicts, err := s.redis[0].MayEvictTable(ctx)
	if err != nil {
		return err
	}
	if !s.policyHealth.evicts.Swap(evicts) && evicts {
		s.log.Warn("Redis's maxmemory-policy can evict consumers and groups; use noeviction")
	}
	forgets, err := s.redis[0].ForgetsTable(ctx)
	if err == nil && !s.policyHealth.forgets.Swap(forgets) && forgets {
		s.log.Warn("Redis does not persist, so consumers and groups will be lost when it restarts; set appendonly yes")
	}
	return err
}

// warnOfMissingPlan logs once for each plan and rule set.
func (s *server) warnOfMissingPlan(domain, plan string) {
	if once := s.missingPlans.Load().Get([2]string{domain, plan}); once != nil {
		once.Do(func() {
			s.log.Warn("a plan in use is not in the rules; its consumers get the default, and its groups no limit", "domain", domain, "plan", plan)
		})
	}
}
