package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// Description returns the service for a grpc-go server, which must use Codec. It stands in
// for the generated one, so that no call is decoded into protobuf's structs.
func (s *Service) Description() *grpc.ServiceDesc {
	return &grpc.ServiceDesc{
		ServiceName: Name,
		Methods:     []grpc.MethodDesc{{MethodName: methodName, Handler: s.shouldRateLimit}},
		Metadata:    rlsv3.RateLimitService_ServiceDesc.Metadata,
	}
}

func (s *Service) shouldRateLimit(
	_ any, ctx context.Context, receive func(any) error, _ grpc.UnaryServerInterceptor, //nolint:revive // gRPC sets the order
) (_ any, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.Panicked(fmt.Sprint(cause))
			err = status.Error(codes.Internal, "internal error")
		}
	}()
	d := decision.Acquire()
	err = receive(d)
	if err == nil {
		err = s.awaitWork(ctx, d.Turn, d.Message)
	}
	if err != nil && boundOf(err) != "" {
		d.Response = s.refuseUndecided(boundError(err))
		return d, nil
	}
	if err != nil {
		d.Release()
		return nil, err
	}
	beginSpan(s, incomingHeaders{ctx}, d)
	// The error is also in d.Err.
	_ = s.Decider.Decide(ctx, d)
	s.finish(overGRPC, d)
	s.denyIfPastBounds(d)
	if d.Err == nil {
		return d, nil // the codec releases it
	}
	defer d.Release()
	return nil, status.Error(codeOf(d.Err), d.Err.Error())
}

// boundError leaves out grpc-go's words for a bound, so that both transports give the same.
func boundError(err error) error { return cmp.Or(errors.Unwrap(err), err) }

// Codec moves bytes in and out of a Decision, and leaves the messages of other
// services to protobuf.
func Codec() encoding.CodecV2 { return codec{encoding.GetCodecV2(protocodec.Name)} }

type codec struct{ encoding.CodecV2 }

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	d, ok := v.(*decision.Decision)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	size := data.Len()
	d.Message = slices.Grow(d.Message[:0], size)[:size]
	data.CopyTo(d.Message)
	return nil
}

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	d, ok := v.(*decision.Decision)
	if !ok {
		return c.CodecV2.Marshal(v)
	}
	defer d.Release()
	// The answer is built in the call's buffer, which has grown already. grpc-go gets a
	// copy, since it sends the bytes after the decision has gone to another call.
	var err error
	d.Message, err = d.Response.Append(d.Message[:0])
	return mem.BufferSlice{mem.SliceBuffer(slices.Clone(d.Message))}, err
}

// incomingHeaders shows a call's metadata to trace propagators, which only get it by name.
type incomingHeaders struct{ ctx context.Context }

func (h incomingHeaders) Get(key string) string {
	if values := metadata.ValueFromIncomingContext(h.ctx, key); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (incomingHeaders) Set(string, string) {}
func (incomingHeaders) Keys() []string     { return nil }
