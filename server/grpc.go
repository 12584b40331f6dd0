package server

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"google.golang.org/grpc"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/transport/framed"
	"github.com/tollgate-rls/tollgate/server/internal/transport/gated"
	"github.com/tollgate-rls/tollgate/server/internal/transport/quicksock"
	"github.com/tollgate-rls/tollgate/server/internal/transport/service"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

const (
	// A worker keeps its grown stack from call to call. Past this many calls in
	// progress, each further one gets a new goroutine.
	streamWorkers = 256
	// Fixed windows stop gRPC from pinging to estimate bandwidth. The connection's is too wide
	// to run out, or large calls would keep the small ones behind them waiting at the client.
	connectionWindow = 1 << 30

	handshakeTimeout = 10 * time.Second
)

// serveGRPC serves the gRPC port. By default the framed transport answers plain calls of
// ShouldRateLimit, and hands the rest to grpc-go. With StandardGRPC, grpc-go has them all.
func (l *listeners) serveGRPC(calls *service.Service, health healthv1.HealthServer) error {
	listener, err := l.openGRPC()
	if err != nil {
		return err
	}
	gate := l.newGate()
	standard := gated.NewServer(newStandardServer(l.settings), gate, service.Codec())
	standard.RegisterService(calls.Description(), nil)
	healthv1.RegisterHealthServer(standard, health)
	reflection.Register(standard)

	if l.settings.StandardGRPC {
		l.serve("grpc", func() error { return standard.Serve(listener) })
		l.onStop(func(ctx context.Context) {
			// GracefulStop takes no deadline, but returns when Stop is called.
			cancelStop := context.AfterFunc(ctx, standard.Stop)
			defer cancelStop()
			standard.GracefulStop()
		})
		return nil
	}
	front := framed.NewServer(framed.Options{
		Method:      service.FramedMethod,
		Handler:     calls.FramedHandler(),
		Undo:        calls.UndoFramed,
		KeepHeaders: calls.Tracer != nil,
		Other:       standard,
		Gate:        gate,
		Refuse:      calls.RefuseFramed,
		MaxAge:      l.settings.MaxConnectionAge,
		AgeGrace:    l.settings.ConnectionGrace,
	})
	l.serve("grpc", func() error { return front.Serve(listener) })
	l.onStop(front.Shutdown)
	return nil
}

func (l *listeners) openGRPC() (net.Listener, error) {
	var secure *tls.Config
	var err error
	if l.settings.GRPCTLS.Cert != "" {
		if secure, err = l.settings.GRPCTLS.ForServer(); err != nil {
			return nil, err
		}
	}
	listener, err := l.open("grpc", l.settings.GRPCAddr)
	if err != nil {
		return nil, err
	}
	if !l.settings.StandardGRPC {
		listener = quicksock.Listener(listener)
	}
	listener = l.boundConnections("grpc", listener, framed.LimitRetransmission)
	if secure != nil {
		// gRPC's own credentials would turn away a client that offers no ALPN.
		listener = tls.NewListener(listener, secure)
	}
	return listener, nil
}

func newStandardServer(settings *config.Settings) *grpc.Server {
	// Behind the framed transport it gets too few calls to be worth any workers.
	var workers uint32
	if settings.StandardGRPC {
		workers = streamWorkers
	}
	return grpc.NewServer(
		grpc.ForceServerCodecV2(service.Codec()),
		grpc.NumStreamWorkers(workers),
		grpc.StaticStreamWindowSize(wire.FirstWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		grpc.MaxRecvMsgSize(wire.MaxCallSize),
		grpc.MaxHeaderListSize(maxHeaderSize),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{
			MaxConnectionAge:      settings.MaxConnectionAge,
			MaxConnectionAgeGrace: settings.ConnectionGrace,
		}),
		// The default policy hangs up on Envoy's connection_keepalive.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Millisecond, PermitWithoutStream: true}),
	)
}
