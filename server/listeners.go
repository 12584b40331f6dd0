package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/transport/crowd"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

const (
	// stopTimeout is how long calls in progress have once the drain is over.
	stopTimeout   = 5 * time.Second
	maxHeaderSize = 64 << 10
	// maxAdminConnections is lower than the other ports' bound, since no proxy calls there.
	maxAdminConnections = 256
)

// listeners are a replica's open ports. They stop together, and if one of them fails, the
// replica stops rather than serve in part.
type listeners struct {
	*environment
	// stops each end one listener: gracefully at first, and by force once the context ends.
	stops []func(context.Context)
	// failed gets the first failure of any.
	failed chan error
}

func newListeners(env *environment) *listeners {
	return &listeners{environment: env, failed: make(chan error, 1)}
}

// open listens at a TCP address, or at a path that follows "unix:".
func (l *listeners) open(name, address string) (net.Listener, error) {
	network := "tcp"
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		network = "unix"
		address = strings.TrimPrefix(path, "//")
		removeDeadSocket(address)
	}
	listener, err := new(net.ListenConfig).Listen(l.life.ctx, network, address)
	if err != nil {
		return nil, fmt.Errorf("%s address: %w", name, err)
	}
	l.log.Info("listening", "for", name, "address", listener.Addr().String())
	return listener, nil
}

// removeDeadSocket clears the way if a killed process left its socket behind. It leaves
// any other file, and a socket that still answers, for Listen to fail on.
func removeDeadSocket(path string) {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		_ = conn.Close()
		return
	}
	_ = os.Remove(path)
}

// newGate returns one for a port's large calls. Each port has its own, so that a flood at
// one leaves the others their turns.
func (l *listeners) newGate() *wire.Gate {
	return wire.NewGate(l.reportBound("large_calls", "too many calls over 16 KiB are in flight, so some are being denied"+lostWithCall))
}

// boundConnections keeps a port within --max-connections. accepted may be nil.
func (l *listeners) boundConnections(name string, listener net.Listener, accepted func(net.Conn)) net.Listener {
	const warning = "--max-connections is reached, so the address that has the most is losing its idlest"
	most := l.settings.MaxConnections
	if most > 0 && name != "grpc" && name != "http" {
		most = min(most, maxAdminConnections)
	}
	return crowd.Limit(listener, crowd.Options{
		Max:      most,
		Evicted:  l.reportBound("connections", warning, "for", name),
		Accepted: accepted,
	})
}

// serve runs a listener's loop, and ends the service if that fails.
func (l *listeners) serve(name string, loop func() error) {
	go func() {
		err := loop()
		if err == nil || errors.Is(err, http.ErrServerClosed) {
			return
		}
		select {
		case l.failed <- fmt.Errorf("serving %s: %w", name, err):
		default: // another has failed already
		}
	}()
}

// onStop is only for start-up, since it takes no lock.
func (l *listeners) onStop(stop func(context.Context)) {
	l.stops = append(l.stops, stop)
}

// stop returns once the calls in progress have ended, or have been cut off at stopTimeout.
func (l *listeners) stop() {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	var stopping sync.WaitGroup
	for _, stop := range l.stops {
		stopping.Go(func() { stop(ctx) })
	}
	stopping.Wait()
}
