package server

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/metering"
	"github.com/tollgate-rls/tollgate/server/internal/observe/rulelog"
	"github.com/tollgate-rls/tollgate/server/internal/ruleneeds"
)

// A loadStatus says how the latest attempt to load rules went.
type loadStatus struct {
	last atomic.Pointer[load] // nil before the first
}

type load struct {
	at time.Time
	// err is why the latest rules of either source are not in force.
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

	// mu makes the sources take turns.
	mu      sync.Mutex
	sources []*ruleSource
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

// follow applies the sources' first rules before it returns, and the rest as they come.
func (l *ruleLoader) follow(sources []*ruleSource) {
	l.sources = sources
	for _, source := range sources {
		if source.first != nil {
			// Only the files have first rules, so these clash with nothing.
			_ = l.offer(source, source.first, nil)
			source.first = nil
		}
	}
	for _, source := range sources {
		if source.changes != nil {
			l.life.run(func(ctx context.Context) { l.watch(ctx, source) })
		}
	}
	l.metrics.Flag("rules.current", "1, unless the latest rules offered were refused.", l.status.isCurrent)
}

func (l *ruleLoader) watch(ctx context.Context, source *ruleSource) {
	offer := func(rules *config.Rules, fault error) error { return l.offer(source, rules, fault) }
	if refusable, ok := source.changes.(refusableSource); ok {
		refusable.RunRefusable(ctx, offer)
		return
	}
	source.changes.Run(ctx, func(rules *config.Rules, fault error) { _ = offer(rules, fault) })
}

// offer takes a source's new rules, or the fault that it found in them. It returns why they
// are not in force, or nil if they are.
func (l *ruleLoader) offer(source *ruleSource, rules *config.Rules, fault error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The attempt is dated by its start, but is shown only once it is over.
	defer l.showStatus(time.Now())

	// Whatever waited before is out of date, even if the new rules are bad.
	source.waiting = rules
	if fault != nil {
		l.refuse(source, fault)
		return fault
	}
	taking, clash := takers(source, l.sources)
	if clash == nil {
		l.take(taking)
		return nil
	}
	// An xDS server answers a refusal with the same rules, again and again.
	_, resends := source.changes.(refusableSource)
	isRepeat := resends && source.fault != nil && source.fault.Error() == clash.Error()
	if !isRepeat {
		l.refuse(source, clash)
	}
	return clash
}

func (l *ruleLoader) refuse(source *ruleSource, fault error) {
	source.fault = fault
	l.metrics.Reloads.Add("failure")
	l.log.Error("the new rules are refused; the last good ones stay in force", "error", fault)
}

func (l *ruleLoader) showStatus(attempted time.Time) {
	var faults []error
	for _, source := range l.sources {
		faults = append(faults, source.fault)
	}
	l.status.last.Store(&load{at: attempted, err: errors.Join(faults...)})
}

// take puts the waiting rules of some sources in force, in one step.
func (l *ruleLoader) take(taking []*ruleSource) {
	for _, source := range taking {
		options := descriptors.Options{RuleOptions: source.dialect.RuleOptions, Translation: source.dialect.Translation}
		options.SyncInterval = options.SyncIntervalFor(source.waiting)
		source.sourceState = sourceState{inForce: descriptors.Compile(source.waiting, options)}
	}
	index := l.joined()
	rules := index.Rules

	// Whatever the rules need is made ready before the first call can meet them.
	before := l.decider.Rules()
	l.preparePolicy(rules)
	l.ruleLog.WarnOfLostDomains(before, rules)
	l.prepareRedis()
	l.prepareHistory(rules)
	l.stores.estimated.SetInterval(l.settings.SyncIntervalFor(rules))
	l.stores.learned.Follow(l.life.ctx, ruleneeds.Learning(rules))
	l.stores.bans.Follow(l.life.ctx, ruleneeds.Bans(rules))

	l.decider.SetRules(index)

	l.observers.follow(index)
	l.metrics.Reloads.Add("success")
	l.ruleLog.Loaded(before, index)
}

// joined returns what is in force from every source. Where there are two, the first is the
// files, which always have rules.
func (l *ruleLoader) joined() *descriptors.Index {
	if len(l.sources) == 1 {
		return l.sources[0].inForce
	}
	return descriptors.Join(l.sources[0].inForce, l.sources[1].inForce)
}

func (l *ruleLoader) preparePolicy(rules *config.Rules) {
	l.observers.missingPlans.Reset()
	if ruleneeds.Plans(rules) {
		l.stores.durability.WatchPolicy()
	}
}

// prepareRedis starts what the rules need of Redis beyond envoyproxy/ratelimit's commands.
// It matters only to the drop-in, which otherwise sends Redis no more than the original would.
func (l *ruleLoader) prepareRedis() {
	var scripts, replicaCount bool
	for _, source := range l.sources {
		if rules := source.rulesInForce(); rules != nil {
			scripts = scripts || ruleneeds.Scripts(rules, source.dialect.RuleOptions)
			replicaCount = replicaCount || ruleneeds.ReplicaCount(rules, source.dialect.RuleOptions)
		}
	}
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
