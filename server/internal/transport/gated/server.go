// Package gated bounds the memory that large messages can take in a grpc-go server.
//
// grpc-go asks the client for all of a message as soon as it knows the length, and has no
// hook in between, so many clients could each make it hold the largest message at once.
// Here messages are read in its stead, and a large one passes a wire.Gate. A call that gets
// no turn fails with ResourceExhausted, and one that is too slow to use its turn with
// DeadlineExceeded. Any other fails as it would in grpc-go.
package gated

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A Server makes the large messages of its services take turns.
type Server struct {
	*grpc.Server
	gate  *wire.Gate
	codec encoding.CodecV2
	after func(time.Duration) <-chan time.Time // time.After, except in tests
}

// A Call is a message whose handler answers it even at a bound. The error that it then gets wraps
// wire.ErrBusy or wire.ErrTooLarge, and comes only once the client has sent all of the message.
// To answer sooner would take a reset, and some versions of Envoy then drop the answer.
type Call interface {
	// UseTurn is given the message's turn at the gate, which is nil if it needed none.
	UseTurn(*wire.Turn)
}

// NewServer puts a gate before a server, whose codec it must be told. Only the services
// that are registered with the result pass the gate.
func NewServer(server *grpc.Server, gate *wire.Gate, codec encoding.CodecV2) *Server {
	return &Server{Server: server, gate: gate, codec: codec, after: time.After}
}

// RegisterService implements grpc.ServiceRegistrar.
func (s *Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	// The description is copied, since generated code shares one among all servers.
	gated := *service
	gated.Methods = slices.Clone(service.Methods)
	gated.Streams = slices.Clone(service.Streams)
	for i, method := range service.Methods {
		gated.Methods[i].Handler = s.gateMethod(method)
	}
	for i, method := range service.Streams {
		gated.Streams[i].Handler = s.gateStream(method)
	}
	s.Server.RegisterService(&gated, implementation)
}

// gateMethod keeps a call's turn until its handler returns, since decoding and answering
// it are what take the memory.
func (s *Server) gateMethod(method grpc.MethodDesc) grpc.MethodHandler {
	return func(srv any, ctx context.Context, receive func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		in := s.newInbox(ctx, receive, false)
		// The call takes over any turn that the framed transport has begun for it.
		in.turn = wire.TurnOf(ctx)
		defer in.endTurn()
		return method.Handler(srv, ctx, in.receive, interceptor)
	}
}

func (s *Server) gateStream(method grpc.StreamDesc) grpc.StreamHandler {
	return func(srv any, stream grpc.ServerStream) error {
		in := s.newInbox(stream.Context(), stream.RecvMsg, method.ClientStreams)
		return method.Handler(srv, gatedStream{ServerStream: stream, in: in})
	}
}

type gatedStream struct {
	grpc.ServerStream
	in *inbox
}

// RecvMsg keeps no turn, since a stream can stay open for ever.
func (s gatedStream) RecvMsg(into any) error {
	defer s.in.endTurn()
	return s.in.receive(into)
}
