package server

import (
	"context"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
	"github.com/tollgate-rls/tollgate/server/internal/observe/metering"
	"github.com/tollgate-rls/tollgate/server/internal/observe/notices"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
	"github.com/tollgate-rls/tollgate/server/internal/observe/rulelog"
	"github.com/tollgate-rls/tollgate/server/internal/observe/tail"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// banLogInterval is the least time between two lines about bans, which callers can bring about.
const banLogInterval = 5 * time.Second

// observers are what a replica tells of its decisions.
type observers struct {
	*environment
	// all are told of each decision, in this order. Most of those below are among them.
	all []decision.Observer

	unmatched *unmatched.Tally
	reporter  *activity.Reporter // nil if no console can show this replica
	tail      *tail.Hub          // nil unless the admin API is served
	usage     *metering.Observer
	stats     *ratelimitstats.Stats // nil unless they are asked for
	// These are nil without a webhook.
	notifier   *notices.Notifier
	thresholds *notices.Thresholds

	missingPlans *rulelog.MissingPlans
	bansMade     atomic.Int64
	banLog       bounded.Sometimes
}

func startObservers(env *environment, stores *stores, loads *loadStatus, listeners *listeners) (*observers, error) {
	stats, err := startRatelimitStats(env, stores, listeners)
	if err != nil {
		return nil, err
	}
	o := &observers{environment: env, stats: stats, missingPlans: &rulelog.MissingPlans{Log: env.log}}
	o.add(o.metrics, notices.NewSurgeLog(o.log))
	o.addUnmatched()
	o.addConsole(stores, loads, listeners)
	if err := o.addUsage(stores); err != nil {
		return nil, err
	}
	if o.stats != nil {
		o.add(o.stats)
	}
	if err := o.addNotifier(stores); err != nil {
		return nil, err
	}
	o.metrics.Total("bans", "Bans that this replica made.", o.bansMade.Load)
	o.addPostPaidWatch(stores)
	return o, nil
}

func (o *observers) add(more ...decision.Observer) { o.all = append(o.all, more...) }

// addUnmatched counts the descriptors that meet no rule. At debug level, it also logs each call.
func (o *observers) addUnmatched() {
	o.unmatched = unmatched.NewTally(o.countOverflow("metric_series"))
	o.metrics.Unmatched(o.unmatched.Counts)
	o.add(o.unmatched)
	if o.log.Enabled(context.Background(), slog.LevelDebug) {
		o.add(&tail.DebugLog{Log: o.log, Unmatched: o.unmatched, WithValues: o.settings.LogValues})
	}
}

// addConsole keeps recent traffic for this replica's console, or else for those of the
// replicas that share its Redis.
func (o *observers) addConsole(stores *stores, loads *loadStatus, listeners *listeners) {
	hasConsole := servesAdmin(o.settings)
	if !hasConsole && stores.redis == nil {
		return
	}
	o.reporter = &activity.Reporter{
		Recent:    activity.NewRecent(o.countOverflow("console_history")),
		Unmatched: o.unmatched,
		Health:    func() activity.Health { return healthOf(stores, loads) },
		StartedAt: time.Now(),
		Log:       o.log,
	}
	if stores.redis != nil {
		o.reporter.Redis = activity.NewRedis(stores.redisDoor())
	}
	if !hasConsole {
		o.add(o.reporter.ForOthers())
		return
	}
	o.tail = tail.NewHub(o.unmatched)
	// A tail never ends by itself, and the admin listener waits for its requests.
	listeners.onStop(func(context.Context) { o.tail.Close() })
	o.add(o.reporter.Recent, o.tail)
}

func healthOf(stores *stores, loads *loadStatus) activity.Health {
	health := activity.Health{
		Store:       "memory",
		StoreUp:     stores.redisKeepsUp(),
		Replicas:    1,
		PolicyLasts: stores.durability.PolicyLasts(),
		PolicyLost:  stores.durability.PolicyLost(),
	}
	health.Replica, _ = os.Hostname()
	if stores.redis != nil {
		health.Store = "redis"
		health.Replicas = stores.redis.Replicas()
	}
	if last := loads.last.Load(); last != nil {
		health.RulesTriedAt = last.at
		if last.err != nil {
			health.RulesError = last.err.Error()
		}
	}
	return health
}

// addUsage leaves the observer's Rules for newDecider to set.
func (o *observers) addUsage(stores *stores) error {
	recorder, err := stores.openHistory()
	if err != nil {
		return err
	}
	o.usage = &metering.Observer{Recorder: recorder}
	o.add(o.usage)
	return nil
}

// addNotifier leaves the thresholds' decider for attach to set.
func (o *observers) addNotifier(stores *stores) error {
	if o.settings.NotifyURL == "" {
		return nil
	}
	webhook, err := notices.NewWebhook(o.settings.NotifyURL, o.settings.NotifySecret, o.settings.NotifySecretFile)
	if err != nil {
		return err
	}
	flights := notices.FlightsInMemory()
	if stores.redis != nil {
		flights = notices.FlightsInRedis(stores.redisDoor())
	}
	o.notifier = notices.NewNotifier(webhook, stores.buckets, o.log, o.metrics.Notifications.Add)
	o.thresholds = notices.NewThresholds(o.notifier, stores.buckets, flights, o.clock.Now, o.countOverflow("thresholds"))
	o.add(o.notifier, o.thresholds)
	o.life.run(func(ctx context.Context) {
		// The last calls may yet pass a threshold, so those are judged before the notifier stops.
		o.thresholds.Run(ctx)
		o.notifier.Drain()
	})
	return nil
}

// attach gives the decider to the observers that need it. No call may have come yet.
func (o *observers) attach(decider *decision.Decider) {
	if o.thresholds != nil {
		o.thresholds.Attach(decider)
	}
}

func (o *observers) addPostPaidWatch(stores *stores) {
	var shared backend.Store // nil if this replica is alone
	if stores.redis != nil {
		shared = stores.buckets
	}
	watch := notices.NewPostPaidWatch(o.log, shared, o.settings.KeyPrefix)
	o.add(watch)
	o.life.run(watch.Run)
	o.metrics.Total("dropped.charges", "Charges that did not fit a limit which is also probed, and lacks charge: always.",
		watch.Dropped)
}

// startReports should follow the first rules, so that the first report has their version.
func (o *observers) startReports() {
	if o.reporter != nil {
		o.life.run(o.reporter.Run)
	}
}

// follow is told of rules once they are in force.
func (o *observers) follow(index *descriptors.Index) {
	listed := o.metrics.Limits.Follow(index)
	if o.stats != nil {
		o.stats.Follow(listed)
	}
	rules := index.Rules
	o.unmatched.Follow(rules)
	if o.reporter != nil {
		o.reporter.Follow(rules)
	}
}

// banned is told of each ban that this replica makes.
func (o *observers) banned(ban *bans.Ban, limit *config.Limit) {
	o.bansMade.Add(1)
	if o.notifier != nil {
		o.notifier.Banned(ban, limit)
	}
	thisSecond := o.clock.Now().Truncate(time.Second)
	if o.banLog.IsDue(thisSecond, banLogInterval) {
		length := time.Duration(ban.Until-ban.Since) * time.Microsecond
		o.log.Info("a bucket is banned", "domain", ban.Domain, "rule", ban.Rule, "limit", ban.Limit, "id", ban.Bucket, "for", length)
	}
}
