package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/redischeck"
	"github.com/tollgate-rls/tollgate/server/internal/ruleneeds"
)

// checkPatience is the least that a check waits for Redis. A slow Redis is then reported as
// slow, and what else is wrong with it can still be found.
const checkPatience = 2 * time.Second

// A RedisReport is what CheckRedis has learnt of one Redis.
type RedisReport = redischeck.Report

// CheckRedis tries what some rules need of the settings' Redis, and of any per-second one,
// and returns a report of each. If rules is nil, it tries every feature.
//
// It reads and writes only keys with a random name, and deletes them even if ctx ends. It
// returns an error for bad settings, and not for what is wrong with Redis.
func CheckRedis(ctx context.Context, given config.Settings, rules *config.Rules) (_ []RedisReport, err error) {
	if given.Redis.URL == "" {
		return nil, errors.New("there is no Redis to check; give --redis-url")
	}
	given.Rules = "samples" // The rules are loaded already, but Validate asks for a path.
	if err := given.Validate(); err != nil {
		return nil, err
	}
	areGiven := rules != nil
	if !areGiven {
		rules, err = redischeck.EveryFeature(given.RuleOptions)
		if err != nil {
			return nil, err
		}
	}
	c := &redisCheck{Check: redischeck.New(given, rules, areGiven), rules: rules}
	c.settings = scratchSettings(given, c.ScratchName)

	// These connections outlast the trial's, to clean up after it.
	life := newLifetime()
	defer func() { err = errors.Join(err, life.end()) }()
	if err := c.inspect(ctx, life, c.Main, c.settings.Redis); err != nil {
		return nil, err
	}
	if c.PerSecond != nil {
		if err := c.inspect(ctx, life, c.PerSecond, c.settings.PerSecondRedis); err != nil {
			return nil, fmt.Errorf("--per-second-redis-url: %w", err)
		}
	}
	if c.CanTry() {
		err = c.try(ctx)
	}
	reports := c.Finish(context.WithoutCancel(ctx))
	return reports, errors.Join(err, ctx.Err())
}

// scratchSettings takes only what bears on Redis, so that a check posts to no real webhook.
func scratchSettings(given config.Settings, scratchName string) config.Settings {
	settings := config.DefaultSettings()
	settings.RuleOptions = given.RuleOptions
	settings.RatelimitKeys = given.RatelimitKeys
	settings.Redis = given.Redis
	settings.PerSecondRedis = given.PerSecondRedis
	settings.StoreTimeout = max(given.StoreTimeout, checkPatience)
	settings.AdminAddr = ""
	settings.Tracing = config.Tracing{}
	// Counters' keys start with the prefix, and an ACL may go by that.
	if given.RatelimitKeys {
		settings.KeyPrefix = given.KeyPrefix
	}
	settings.KeyPrefix += scratchName
	settings.PolicyPrefix = scratchName
	return settings
}

// A redisCheck gives a check the stores and the replica that it needs.
type redisCheck struct {
	*redischeck.Check
	settings config.Settings
	// rules are the user's. The replica has samples of them.
	rules *config.Rules
}

func (c *redisCheck) inspect(ctx context.Context, life *lifetime, checked *redischeck.Redis, server config.Redis) error {
	env := &environment{settings: &c.settings, log: checked.Log(), life: life, redisHook: c.hookFor}
	store, err := env.openRedis(server, "")
	if err != nil {
		return err
	}
	checked.Inspect(ctx, store)
	return nil
}

func (c *redisCheck) hookFor(server config.Redis) goredis.Hook {
	if server.URL == c.settings.Redis.URL {
		return c.Main.Hook()
	}
	return c.PerSecond.Hook()
}

// try runs a replica that is put together as any other, but listens to nothing.
func (c *redisCheck) try(ctx context.Context) (err error) {
	settings := c.settings
	if ruleneeds.Notifications(c.rules) {
		url, closeWebhook, err := startIdleWebhook()
		if err != nil {
			return err
		}
		defer closeWebhook()
		settings.NotifyURL = url
	}
	r := newReplica(settings, slog.New(slog.DiscardHandler), realClock)
	r.redisHook = c.hookFor
	defer func() { err = errors.Join(err, r.stop()) }()
	if err := r.start(c.Samples.Rules(), nil); err != nil {
		return err
	}
	// The samples hide no failure, and so do not ask for the count of replicas as the rules may.
	for _, store := range r.stores.everyRedis() {
		store.Need(ruleneeds.Scripts(c.rules, settings.RuleOptions), ruleneeds.ReplicaCount(c.rules, settings.RuleOptions))
	}
	r.observers.startReports()
	c.Try(ctx, redischeck.Replica{
		Decider: r.decider,
		Policy:  r.stores.policy,
		Bans:    r.stores.bans,
		History: r.observers.usage.Recorder,
	})

	// Background work makes its last round as it ends, so none of it need be waited for.
	r.life.cancel()
	r.life.working.Wait()
	for i, store := range r.stores.everyRedis() {
		c.Each()[i].NoteRefusals(ctx, store)
	}
	return nil
}

// startIdleWebhook accepts notices on loopback and drops them. Without a webhook, a replica
// would not try what notices need of Redis.
func startIdleWebhook() (url string, stop func(), _ error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	webhook := &http.Server{Handler: http.HandlerFunc(serveOK), ReadHeaderTimeout: checkPatience}
	go func() { _ = webhook.Serve(listener) }()
	return "http://" + listener.Addr().String(), func() { _ = webhook.Close() }, nil
}
