package server

import (
	"context"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/metering"
	"github.com/tollgate-rls/tollgate/server/internal/observe/rulelog"
	"github.com/tollgate-rls/tollgate/server/internal/ruleneeds"
)

// openRules returns the first rules, or nil if they are still to come, and the source of the next.
func openRules(settings *config.Settings, reload <-chan os.Signal, log *slog.Logger) (*config.Rules, config.Source, error) {
	if settings.XDS.Addr != "" {
		secure, err := settings.XDS.TLS.ForClient()
		return nil, config.WatchXDS(settings.XDS, secure, settings.RuleOptions, log), err
	}
	rules, source, err := config.WatchFiles(settings.Rules, settings.RuleOptions, reload, log)
	if err != nil && settings.ReadyWithoutRules {
		return nil, source, nil // the source reports the fault when it starts
	}
	return rules, source, err
}

// A loadStatus says how the latest attempt to load rules went.
type loadStatus struct {
	last atomic.Pointer[load] // nil before the first
}

type load struct {
	at  time.Time
	err error
}

func (s *loadStatus) hasTried() bool { return s.last.Load() != nil }

func (s *loadStatus) isCurrent() bool {
	last := s.last.Load()
	return last == nil || last.err == nil
}

// A ruleLoader puts each rule set in force, one at a time. A call sees the old rules or the
// new, never a mixture, and rules that are refused leave the last good ones in force.
type ruleLoader struct {
	*environment
	status    *loadStatus
	stores    *stores
	observers *observers
	decider   *decision.Decider
	ruleLog   *rulelog.Logger
}

func newRuleLoader(env *environment, status *loadStatus, stores *stores, observers *observers, decider *decision.Decider) *ruleLoader {
	return &ruleLoader{
		environment: env,
		status:      status,
		stores:      stores,
		observers:   observers,
		decider:     decider,
		ruleLog: &rulelog.Logger{
			Log:        env.log,
			Policy:     stores.policy,
			Budget:     env.settings.Budget,
			Go:         env.life.run,
			HasWebhook: env.settings.NotifyURL != "",
		},
	}
}

// follow applies the first rules before it returns, and the source's as they come. Either may be nil.
func (l *ruleLoader) follow(first *config.Rules, source config.Source) {
	if first != nil {
		l.apply(first, nil)
	}
	if source != nil {
		l.life.run(func(ctx context.Context) { source.Run(ctx, l.apply) })
	}
	l.metrics.Flag("rules.current", "1, unless the latest rules offered were refused.", l.status.isCurrent)
}

// apply takes new rules, or the reason that they were refused.
func (l *ruleLoader) apply(rules *config.Rules, err error) {
	// The attempt is dated by its start, but is shown only once it is over.
	attempt := &load{at: time.Now(), err: err}
	defer l.status.last.Store(attempt)
	if err != nil {
		l.metrics.Reloads.Add("failure")
		l.log.Error("the new rules are refused; the last good ones stay in force", "error", err)
		return
	}

	// Whatever the rules need is made ready before the first call can meet them.
	before := l.decider.Rules()
	l.preparePolicy(rules)
	l.ruleLog.WarnOfLostDomains(before, rules)
	l.prepareRedis(rules)
	l.prepareHistory(rules)
	options := descriptors.Options{RuleOptions: l.settings.RuleOptions, Translation: l.settings.Translation}
	options.SyncInterval = l.settings.SyncIntervalFor(rules)
	l.stores.estimated.SetInterval(options.SyncInterval)
	l.stores.learned.Follow(l.life.ctx, ruleneeds.Learning(rules))
	l.stores.bans.Follow(l.life.ctx, ruleneeds.Bans(rules))

	index := descriptors.Compile(rules, options)
	l.decider.SetRules(index)

	l.observers.follow(rules)
	l.metrics.Reloads.Add("success")
	l.ruleLog.Loaded(before, index)
}

func (l *ruleLoader) preparePolicy(rules *config.Rules) {
	l.observers.missingPlans.Reset()
	if ruleneeds.Plans(rules) {
		l.stores.durability.WatchPolicy()
	}
}

// prepareRedis starts what the rules need of Redis beyond envoyproxy/ratelimit's commands.
// It matters only to the drop-in, which otherwise sends Redis no more than the original would.
func (l *ruleLoader) prepareRedis(rules *config.Rules) {
	scripts := ruleneeds.Scripts(rules, l.settings.RuleOptions)
	replicaCount := ruleneeds.ReplicaCount(rules, l.settings.RuleOptions)
	for _, store := range l.stores.everyRedis() {
		store.Need(scripts, replicaCount)
	}
}

func (l *ruleLoader) prepareHistory(rules *config.Rules) {
	retentions := metering.Retentions(rules)
	l.observers.usage.Recorder.Keep(retentions)
	if len(retentions) > 0 {
		l.stores.durability.WatchHistory()
	}
}
