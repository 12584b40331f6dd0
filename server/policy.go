package server

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const maxMissingPlanWarnings = 100

func (s *server) openPolicy(table backend.Table) {
	s.policy = policy.New(table, policy.Options{
		Now:        s.clock().Now,
		Failed:     func() { s.metrics.StoreErrors.Add("policy") },
		Overflowed: func() { s.metrics.Overflows.Add("policy_cache") },
	})
	s.run(s.policy.Run)
}

// checkPolicyAgainst warns, once rules have plans, if who is on them will not last.
func (s *server) checkPolicyAgainst(rules *config.Rules) {
	s.missingPlans.Store(bounded.NewTable[[2]string, sync.Once](maxMissingPlanWarnings))
	if !slices.ContainsFunc(rules.Domains, func(d *config.Domain) bool { return len(d.Plans) > 0 }) {
		return
	}
	s.policyChecked.Do(func() {
		if len(s.redis) > 0 {
			s.run(s.warnOfEviction)
		} else if s.DataDir == "" {
			s.log.Warn("without --data-dir or Redis, consumers and groups will be lost at restart")
		}
	})
}

func (s *server) warnOfEviction(ctx context.Context) {
	for !s.redis[0].Healthy() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
	if evicts, err := s.redis[0].MayEvictTable(ctx); evicts {
		s.log.Warn("Redis's maxmemory-policy can evict consumers and groups; use noeviction or a volatile policy")
	} else if err != nil && ctx.Err() == nil {
		s.log.Warn("cannot tell whether Redis's maxmemory-policy can evict consumers and groups", "error", err)
	}
}

// warnOfMissingPlan logs once for each plan and rule set.
func (s *server) warnOfMissingPlan(domain, plan string) {
	if once := s.missingPlans.Load().Get([2]string{domain, plan}); once != nil {
		once.Do(func() {
			s.log.Warn("a plan in use is not in the rules; its consumers get the default, and its groups no limit", "domain", domain, "plan", plan)
		})
	}
}
