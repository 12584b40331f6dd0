package server

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A gatedServer makes the large messages of its services take turns. grpc-go asks
// the client for all of a message as soon as it knows the length, and has no hook
// in between, so messages are read here in its place.
type gatedServer struct {
	*grpc.Server
	gate  *wire.Gate
	codec encoding.CodecV2
	after func(time.Duration) <-chan time.Time
}

func withGate(server *grpc.Server, gate *wire.Gate) *gatedServer {
	return &gatedServer{server, gate, codec{encoding.GetCodecV2(protocodec.Name)}, time.After}
}

// RegisterService implements grpc.ServiceRegistrar.
func (g *gatedServer) RegisterService(service *grpc.ServiceDesc, implementation any) {
	gated := *service
	gated.Methods, gated.Streams = slices.Clone(service.Methods), slices.Clone(service.Streams)
	for i, method := range service.Methods {
		gated.Methods[i].Handler = func(srv any, ctx context.Context, receive func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
			in := g.inbox(ctx, receive, false)
			defer in.turn.End()
			return method.Handler(srv, ctx, in.receive, interceptor)
		}
	}
	for i, method := range service.Streams {
		gated.Streams[i].Handler = func(srv any, stream grpc.ServerStream) error {
			in := g.inbox(stream.Context(), stream.RecvMsg, method.ClientStreams)
			defer in.turn.End()
			return method.Handler(srv, gatedStream{stream, in})
		}
	}
	g.Server.RegisterService(&gated, implementation)
}

type gatedStream struct {
	grpc.ServerStream
	in *inbox
}

// RecvMsg keeps no turn, since a stream can stay open for ever.
func (s gatedStream) RecvMsg(into any) error {
	defer s.in.turn.End()
	return s.in.receive(into)
}

// A rawStream is what grpc-go's transport stream can do beyond its public interface.
type rawStream interface {
	ReadMessageHeader(header []byte) error
	Read(n int) (mem.BufferSlice, error)
	RecvCompress() string
}

// An inbox reads the messages of one call.
type inbox struct {
	*gatedServer
	ctx      context.Context
	stream   rawStream
	ungated  func(any) error // for a release of grpc-go whose stream is not a rawStream
	multiple bool
	header   [5]byte
	turn     wire.Turn
}

func (g *gatedServer) inbox(ctx context.Context, ungated func(any) error, multiple bool) *inbox {
	stream, _ := grpc.ServerTransportStreamFromContext(ctx).(rawStream)
	return &inbox{gatedServer: g, ctx: ctx, stream: stream, ungated: ungated, multiple: multiple}
}

// receive fails with the codes that grpc-go would.
func (in *inbox) receive(into any) error {
	if in.stream == nil {
		return in.ungated(into)
	}
	message, err := in.next()
	switch {
	case errors.Is(err, wire.ErrBusy):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, io.ErrUnexpectedEOF):
		return status.Error(codes.Internal, err.Error())
	case errors.Is(err, io.EOF) && !in.multiple:
		return status.Error(codes.Internal, "cardinality violation: received no request message from non-client-streaming RPC")
	case err != nil:
		return err
	}
	defer message.Free()
	if err := in.codec.Unmarshal(message, into); err != nil {
		return status.Errorf(codes.Internal, "grpc: failed to unmarshal the received message: %v", err)
	}
	return nil
}

func (in *inbox) next() (message mem.BufferSlice, err error) {
	if err := in.stream.ReadMessageHeader(in.header[:]); err != nil {
		return nil, err
	}
	format, size := in.header[0], binary.BigEndian.Uint32(in.header[1:])
	const plain, compressed = 0, 1
	switch {
	case size > wire.MaxCallSize:
		return nil, status.Errorf(codes.ResourceExhausted, "grpc: received message larger than max (%d vs. %d)", size, wire.MaxCallSize)
	case format != plain && format != compressed:
		return nil, status.Errorf(codes.Internal, "grpc: received unexpected payload format %d", format)
	case size <= wire.SmallCallSize:
		if message, err = in.read(int(size)); err == nil {
			err = in.awaitEnd()
		}
	case format == compressed:
		message, err = in.readLarge(int(size), wire.MaxCallSize)
	default:
		message, err = in.readLarge(int(size), int(size))
	}
	if err != nil || format == plain {
		return message, err
	}
	defer message.Free()
	return in.decompress(message)
}

func (in *inbox) read(size int) (mem.BufferSlice, error) {
	data, err := in.stream.Read(size)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

// awaitEnd checks that nothing follows a call's only message.
func (in *inbox) awaitEnd() error {
	if in.multiple {
		return nil
	}
	switch err := in.stream.ReadMessageHeader(in.header[:]); {
	case err == nil:
		return status.Error(codes.Internal, "cardinality violation: received multiple request messages for non-client-streaming RPC")
	case !errors.Is(err, io.EOF):
		return err
	}
	return nil
}

// readLarge gives a client only so long to use its turn, since others wait for it.
func (in *inbox) readLarge(size, expanded int) (_ mem.BufferSlice, err error) {
	if in.turn, err = in.gate.Enter(in.ctx, expanded); err != nil {
		return nil, err
	}
	message, done := make([]byte, size), make(chan error, 1)
	// Only the end of the call interrupts a read.
	go func() { done <- in.fill(message) }()
	select {
	case err := <-done:
		return mem.BufferSlice{mem.SliceBuffer(message)}, err
	case <-in.after(httpTimeout / 2):
		return nil, status.Errorf(codes.DeadlineExceeded, "the call did not arrive within %v", httpTimeout/2)
	}
}

// fill reads in parts, because tiny frames take many times their size until copied.
func (in *inbox) fill(message []byte) error {
	for part := range slices.Chunk(message, 256<<10) {
		data, err := in.read(len(part))
		if err != nil {
			return err
		}
		data.CopyTo(part)
		data.Free()
	}
	return in.awaitEnd()
}

// decompress waits for a turn once the message proves to be large.
func (in *inbox) decompress(message mem.BufferSlice) (mem.BufferSlice, error) {
	// grpc-go has already refused an encoding that it does not know.
	compressor := encoding.GetCompressor(in.stream.RecvCompress())
	if compressor == nil {
		return nil, status.Error(codes.Internal, "grpc: compressed flag set with identity or empty encoding")
	}
	packed := message.Reader()
	defer packed.Close()
	text, err := compressor.Decompress(packed)
	if err != nil {
		return nil, status.Errorf(codes.Internal, "grpc: failed to decompress the message: %v", err)
	}
	if closer, ok := text.(io.Closer); ok {
		defer closer.Close()
	}
	var out bytes.Buffer
	if _, err = out.ReadFrom(io.LimitReader(text, wire.SmallCallSize+1)); err == nil && out.Len() > wire.SmallCallSize {
		if in.turn == (wire.Turn{}) {
			if in.turn, err = in.gate.Enter(in.ctx, wire.MaxCallSize); err != nil {
				return nil, err
			}
		}
		_, err = out.ReadFrom(io.LimitReader(text, wire.MaxCallSize-wire.SmallCallSize))
	}
	switch {
	case err != nil:
		return nil, status.Errorf(codes.Internal, "grpc: failed to read decompressed data: %v", err)
	case out.Len() > wire.MaxCallSize:
		return nil, status.Errorf(codes.ResourceExhausted, "grpc: received message after decompression larger than max %d", wire.MaxCallSize)
	}
	return mem.BufferSlice{mem.SliceBuffer(out.Bytes())}, nil
}
