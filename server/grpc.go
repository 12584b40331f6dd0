package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/quicksock"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

const (
	serviceName = "envoy.service.ratelimit.v3.RateLimitService"

	// A worker keeps its grown stack from call to call. Past this many calls in
	// progress, each further one gets a new goroutine.
	streamWorkers = 256
	// Fixed windows stop gRPC from pinging to estimate bandwidth. A stream's is
	// what a large call can send before its turn.
	streamWindow, connectionWindow = 64 << 10, 16 << 20
)

func (s *server) serveGRPC() error {
	var secure *tls.Config
	var err error
	if s.GRPCTLS.Cert != "" {
		if secure, err = s.GRPCTLS.ForServer(); err != nil {
			return err
		}
	}
	listener, err := s.open("grpc", s.GRPCAddr)
	if err != nil {
		return err
	}
	if !s.StandardGRPC {
		listener = quicksock.Listener(listener)
	}
	if secure != nil {
		// gRPC's own credentials would turn away a client that offers no ALPN.
		listener = tls.NewListener(listener, secure)
	}

	var workers uint32
	if s.StandardGRPC {
		workers = streamWorkers
	}
	server := withGate(grpc.NewServer(
		grpc.ForceServerCodecV2(codec{encoding.GetCodecV2(protocodec.Name)}),
		grpc.NumStreamWorkers(workers),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connectionWindow),
		grpc.MaxRecvMsgSize(wire.MaxCallSize), grpc.MaxHeaderListSize(64<<10), grpc.ConnectionTimeout(10*time.Second),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: s.MaxConnectionAge, MaxConnectionAgeGrace: s.ConnectionGrace}),
		// The default policy hangs up on Envoy's connection_keepalive.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Millisecond, PermitWithoutStream: true}),
	), s.newGate())
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods:     []grpc.MethodDesc{{MethodName: "ShouldRateLimit", Handler: s.shouldRateLimit}},
		Metadata:    rlsv3.RateLimitService_ServiceDesc.Metadata,
	}, nil)
	healthv1.RegisterHealthServer(server, s.health)
	reflection.Register(server)

	if !s.StandardGRPC {
		front := s.newFramedServer(server)
		s.serve("grpc", func() error { return front.Serve(listener) })
		s.listeners = append(s.listeners, front.Shutdown)
		return nil
	}
	s.serve("grpc", func() error { return server.Serve(listener) })
	s.listeners = append(s.listeners, func(ctx context.Context) {
		defer context.AfterFunc(ctx, server.Stop)()
		server.GracefulStop()
	})
	return nil
}

func (s *server) shouldRateLimit(_ any, ctx context.Context, receive func(any) error, _ grpc.UnaryServerInterceptor) (_ any, err error) { //nolint:revive // gRPC sets the order
	defer func() {
		if cause := recover(); cause != nil {
			s.reportPanic("grpc", fmt.Sprint(cause))
			err = status.Error(codes.Internal, "internal error")
		}
	}()
	d := decision.Acquire()
	if err = receive(d); err != nil {
		d.Release()
		return nil, err
	}
	err = s.decider.Decide(ctx, d)
	if s.stats != nil {
		s.stats.Served(d.Took + d.Held)
	}
	if s.tracer != nil {
		s.tracer.Record(ctx, incomingHeaders{ctx}, d)
	}
	if err == nil {
		return d, nil // the codec releases it
	}
	d.Release()
	return nil, status.Error(codeOf(err), err.Error())
}

func codeOf(err error) codes.Code {
	if errors.Is(err, descriptors.ErrInvalid) {
		return codes.InvalidArgument
	}
	return codes.Unavailable
}

// codec moves bytes in and out of a Decision, and leaves the messages of other
// services to protobuf.
type codec struct{ encoding.CodecV2 }

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	d, ok := v.(*decision.Decision)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	d.Message = slices.Grow(d.Message[:0], data.Len())[:data.Len()]
	data.CopyTo(d.Message)
	return nil
}

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	d, ok := v.(*decision.Decision)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	defer d.Release()
	var err error
	d.Message, err = d.Response.Append(d.Message[:0])
	return mem.BufferSlice{mem.SliceBuffer(slices.Clone(d.Message))}, err
}

// incomingHeaders shows a call's metadata to trace propagators.
type incomingHeaders struct{ ctx context.Context }

func (h incomingHeaders) Get(key string) string {
	if values := metadata.ValueFromIncomingContext(h.ctx, key); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (incomingHeaders) Set(string, string) {}
func (incomingHeaders) Keys() []string     { return nil }
