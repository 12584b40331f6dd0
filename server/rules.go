package server

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/process"
)

// A load is the latest attempt to load rules.
type load struct {
	at  time.Time
	err error
}

func (s *server) openRules(reload <-chan os.Signal) (*config.Rules, config.Source, error) {
	s.Budget = &process.MemoryBudget{Serving: func() bool { return s.lastLoad.Load() != nil }}
	if s.XDS.Addr != "" {
		secure, err := s.XDS.TLS.ForClient()
		return nil, config.WatchXDS(s.XDS, secure, s.RuleOptions, s.log), err
	}
	rules, source, err := config.WatchFiles(s.Rules, s.RuleOptions, reload, s.log)
	if err != nil && s.ReadyWithoutRules {
		return nil, source, nil // the source reports the fault when it starts
	}
	return rules, source, err
}

func (s *server) followRules(first *config.Rules, source config.Source) {
	if first != nil {
		s.applyRules(first, nil)
	}
	s.run(func(ctx context.Context) { source.Run(ctx, s.applyRules) })
	s.metrics.Flag("rules.current", "1, unless the latest rules offered were refused.", func() bool {
		last := s.lastLoad.Load()
		return last == nil || last.err == nil
	})
}

func (s *server) applyRules(rules *config.Rules, err error) {
	defer s.lastLoad.Store(&load{time.Now(), err})
	if err != nil {
		s.metrics.Reloads.Add("failure")
		s.log.Error("the new rules are refused; the last good ones stay in force", "error", err)
		return
	}
	s.checkPolicyAgainst(rules)
	s.warnOfLostDomains(rules)
	s.prepareRedisFor(rules)
	s.keepHistoryFor(rules)
	options := descriptors.Options{RuleOptions: s.RuleOptions, Translation: s.Translation}
	options.SyncInterval = s.SyncIntervalFor(rules)
	s.estimated.SetInterval(options.SyncInterval)
	s.learned.Follow(s.lifetime, slices.ContainsFunc(rules.Domains, learns))
	s.bans.Follow(s.lifetime, slices.ContainsFunc(rules.Domains, hasBans))
	before, index := s.decider.Rules(), descriptors.Compile(rules, options)
	s.decider.SetRules(index)
	s.watch.follow(rules)
	s.metrics.Reloads.Add("success")

	for _, warning := range rules.Warnings {
		s.log.Warn("check this rule", "warning", warning)
	}
	count, notifies := 0, false
	for _, domain := range rules.Domains {
		for limit := range domain.Limits() {
			count, notifies = count+1, notifies || limit.OnExceeded.Notify
		}
	}
	if notifies && s.NotifyURL == "" {
		s.log.Warn("a limit has notify: true, but there is no --notify-url to post to")
	}
	s.log.Info("rules loaded", "domains", len(rules.Domains), "limits", count)
	s.logChanges(before, index)
}

// warnOfLostDomains names the domains whose calls will now all pass.
func (s *server) warnOfLostDomains(rules *config.Rules) {
	before := s.decider.Rules()
	if before == nil {
		return
	}
	kept := map[string]bool{}
	for _, domain := range rules.Domains {
		kept[domain.Name] = true
	}
	for _, domain := range before.Rules.Domains {
		if !kept[domain.Name] {
			s.log.Warn("a domain has left the rules, so its calls are no longer limited", "domain", domain.Name)
		}
	}
}

// learns reports whether a domain's calls depend on earlier settlements.
func learns(domain *config.Domain) bool {
	for limit := range domain.Limits() {
		if limit.Meter != nil && (limit.Meter.LearnBy != nil || limit.MaxGrowth != nil) {
			return true
		}
	}
	return false
}
