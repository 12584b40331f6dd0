// Package server is the service: it wires rules, stores and telemetry to the decision, and
// serves it over gRPC and HTTP. Run is the whole service, and Offline is the same without
// its listeners, for trying rules.
//
// The package holds only wiring, and its parts are under internal. To see how they fit,
// read replica.go: it has the order of start-up and shutdown, and the chain of stores.
package server

import (
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/process"
)

var realClock = decision.Clock{Now: time.Now, After: time.After}

// Run serves until SIGTERM, which drains first, or SIGINT. SIGHUP reloads the rules.
// It takes over the process's signals, default log and garbage collector.
func Run(settings config.Settings) (err error) {
	if err := settings.Validate(); err != nil {
		return err
	}
	// Signals are caught from the start, so that an early one waits its turn and does not
	// kill the process. There is room for a second stop, which cuts the drain short.
	stop := make(chan os.Signal, 2)
	reload := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(reload, syscall.SIGHUP)

	log := process.StartLog(&settings)
	defer process.FlushLog()
	r := newReplica(settings, log, realClock)
	defer func() {
		if stopErr := r.stop(); stopErr != nil {
			err = errors.Join(err, stopErr)
		}
	}()
	process.TuneCollector(log)
	r.settings.Budget = &process.MemoryBudget{Serving: r.loads.hasTried}

	// The rules come first, so that a bad file is reported before anything is touched.
	sources, err := openRules(r.settings, reload, log)
	if err != nil {
		return err
	}
	if err := r.startFrom(sources); err != nil {
		return err
	}
	if err := r.serve(); err != nil {
		return err
	}
	return r.awaitStop(stop)
}

// awaitStop returns when a listener fails, or when a signal has come and any drain is over.
func (r *replica) awaitStop(stop <-chan os.Signal) error {
	var received os.Signal
	select {
	case err := <-r.listeners.failed:
		return err
	case received = <-stop:
	}
	r.readiness.startDraining()
	if received == syscall.SIGTERM {
		// Calls are still answered while whoever routes them notices that this replica is not ready.
		r.log.Info("draining", "for", r.settings.DrainDelay)
		select {
		case <-time.After(r.settings.DrainDelay):
		case <-stop:
		}
	}
	r.log.Info("stopping")
	return nil
}
