package server

import (
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unsettled"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/server/internal/state/settled"
	"github.com/tollgate-rls/tollgate/server/internal/transport/service"
)

// newDecider returns one that asks the stores and tells the observers. It has no rules yet.
func newDecider(env *environment, stores *stores, observers *observers) *decision.Decider {
	receipts := newReceiptWatch(env, stores)
	observers.add(receipts)
	decider := decision.New(decision.Options{
		Store:         stores.buckets,
		Policy:        stores.policy,
		PolicyTimeout: env.settings.StoreTimeout,
		Learned:       stores.learned,
		Bans:          stores.bans,
		Settled:       newRegister(env, stores),

		Observers:   observers.all,
		PlanMissing: observers.missingPlans.Warn,
		Banned:      observers.banned,
		Tripped:     stores.countTrip,
		Overflowed:  env.metrics.Overflows.Add,

		Answers: env.settings.Answers,
		MaxHeld: env.settings.MaxHeld,
		Clock:   env.clock,
	})
	// These observers and the decider need each other. No call can have come yet.
	observers.usage.Rules = decider.Rules
	observers.attach(decider)
	receipts.Rules = decider.Rules
	env.metrics.Gauge("held.answers", "Calls that may be waiting in a leaky bucket or a delay.", decider.Holding)
	return decider
}

// newReceiptWatch returns the observer of the meters that settle.
func newReceiptWatch(env *environment, stores *stores) *unsettled.Watch {
	watch := unsettled.NewWatch(unsettled.Options{
		Marks: marks.In(stores.buckets),
		Scope: env.settings.KeyPrefix,
		Now:   env.clock.Now,
		Log:   env.log,
	})
	env.metrics.Receipts(watch)
	env.life.run(watch.Run)
	return watch
}

// newRegister returns what recognises a repeated settlement.
func newRegister(env *environment, stores *stores) *settled.Register {
	if stores.redis == nil {
		return settled.NewRegister(stores.buckets, nil)
	}
	archive := settled.NewArchive(stores.redisDoor(), env.settings.StoreTimeout)
	env.life.run(archive.Run)
	return settled.NewRegister(stores.buckets, archive)
}

// newService returns what the listeners hand their calls to. stats may be nil.
func newService(env *environment, decider *decision.Decider, stats *ratelimitstats.Stats) *service.Service {
	return &service.Service{
		Decider:         decider,
		Tracer:          env.tracer,
		Stats:           stats,
		Panicked:        func(cause string) { env.reportPanic("grpc", cause) },
		Overflowed:      env.reportRefusals(),
		Refused:         env.metrics.CountRefusal,
		JSONErrorsAs400: env.settings.JSONErrorsAs400,
	}
}
