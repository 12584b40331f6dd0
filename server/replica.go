package server

import (
	"context"
	"log/slog"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A replica is one running copy of the service. It holds the parts, and does nothing itself
// but start and stop them in order. No part knows of the replica.
type replica struct {
	*environment
	listeners *listeners
	loads     *loadStatus

	// Each of these is nil until start or serve has come to it.
	stores    *stores
	observers *observers
	decider   *decision.Decider
	rules     *ruleLoader
	readiness *readiness
}

func newReplica(settings config.Settings, log *slog.Logger, clock decision.Clock) *replica {
	env := &environment{settings: &settings, log: log, clock: clock, life: newLifetime()}
	return &replica{environment: env, listeners: newListeners(env), loads: new(loadStatus)}
}

// start is startFrom for one source. first is nil if there are no rules yet, and changes is
// nil if they never change.
func (r *replica) start(first *config.Rules, changes config.Source) error {
	return r.startFrom([]*ruleSource{{dialect: dialectOf(r.settings), first: first, changes: changes}})
}

// startFrom makes the replica able to decide calls. Each step needs those before it. Even if
// it fails, stop must follow.
func (r *replica) startFrom(sources []*ruleSource) (err error) {
	if err := r.startTelemetry(); err != nil {
		return err
	}
	if r.stores, err = openStores(r.environment); err != nil {
		return err
	}
	if r.observers, err = startObservers(r.environment, r.stores, r.loads, r.listeners); err != nil {
		return err
	}
	r.decider = newDecider(r.environment, r.stores, r.observers)
	r.rules = newRuleLoader(r.environment, r.loads, r.stores, r.observers, r.decider)
	r.rules.follow(sources)
	r.awaitRecords()
	return nil
}

// awaitRecords lets the replica load its consumers before it takes a call, so that it knows
// them even if Redis fails straight away. A load that takes longer goes on in the background.
func (r *replica) awaitRecords() {
	const patience = 3 * time.Second
	ctx, cancel := context.WithTimeout(r.life.ctx, patience)
	defer cancel()
	r.stores.policy.AwaitLoad(ctx)
}

// serve shows a started replica to the other replicas, and then to callers.
func (r *replica) serve() error {
	r.observers.startReports()
	r.readiness = followReadiness(r.environment, r.decider.Rules, r.stores.redisIsUp)
	calls := newService(r.environment, r.decider, r.observers.stats)
	if err := r.listeners.serveGRPC(calls, r.readiness.grpc); err != nil {
		return err
	}
	if err := r.listeners.serveAdmin(r.decider, r.stores, r.observers); err != nil {
		return err
	}
	// The health check comes last, so that whoever sees it pass finds the rest listening.
	return r.listeners.servePublic(calls, r.readiness)
}

// stop undoes as much as start and serve have done. It must be called only once.
func (r *replica) stop() error {
	// Held calls are answered first, or the listeners would wait out their delays.
	if r.decider != nil {
		r.decider.ReleaseHeld()
	}
	// The calls in progress end while the stores still work.
	r.listeners.stop()
	// Background work then delivers what those calls left, before the stores are closed.
	return r.life.end()
}

// chain joins the opened stores into the one that the decider asks. A request takes the
// first of these routes that fits it, and the backend.Split decides a call across them.
//
//	an estimated limit          -> estimated, which shares its counts through any Redis
//	anything else, if no Redis  -> memory
//	an estimated limit's guard  -> guards, which passes its sums on to the routes below
//	a rate by the second        -> Fallback -> the per-second Redis, if there is one
//	anything else               -> Fallback -> the main Redis
//
// When its Redis fails, a Fallback follows on_store_error, which may lead to memory.
func (s *stores) chain() backend.Split {
	route := locally(s.memory)
	if s.redis != nil {
		route = s.withFallback(s.redis, s.memory)
		if s.perSecondRedis != nil {
			route = route.Except(isRateBySecond, s.withFallback(s.perSecondRedis, s.memory))
		}
		guards := s.openGuards(route)
		route = route.Except(mayBeDeferred, locally(guards))
	}
	return route.Except(isEstimated, locally(s.estimated))
}
