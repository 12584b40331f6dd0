package gated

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
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A gRPC message starts with one byte for its format, and four for its size.
const (
	headerSize       = 5
	plainFormat      = 0
	compressedFormat = 1
)

const (
	// largeMessageTimeout is how long a client has to send a message once it has its turn.
	largeMessageTimeout = 30 * time.Second
	// partSize is how much of a large message is read at a time.
	partSize = 256 << 10
)

// A rawStream is what grpc-go's transport stream can do beyond its public interface.
type rawStream interface {
	ReadMessageHeader(header []byte) error
	Read(n int) (mem.BufferSlice, error)
	RecvCompress() string
}

// An inbox reads the messages of one call.
type inbox struct {
	*Server
	ctx      context.Context
	stream   rawStream
	ungated  func(any) error // for a release of grpc-go whose stream is not a rawStream
	multiple bool            // the client may send more than one message
	header   [headerSize]byte
	turn     wire.Turn
}

func (s *Server) newInbox(ctx context.Context, ungated func(any) error, multiple bool) *inbox {
	stream, _ := grpc.ServerTransportStreamFromContext(ctx).(rawStream)
	return &inbox{Server: s, ctx: ctx, stream: stream, ungated: ungated, multiple: multiple}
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

// next returns the next message, decompressed.
func (in *inbox) next() (message mem.BufferSlice, err error) {
	if err := in.stream.ReadMessageHeader(in.header[:]); err != nil {
		return nil, err
	}
	format := in.header[0]
	size := binary.BigEndian.Uint32(in.header[1:])
	switch {
	case size > wire.MaxCallSize:
		return nil, status.Errorf(codes.ResourceExhausted,
			"grpc: received message larger than max (%d vs. %d)", size, wire.MaxCallSize)
	case format != plainFormat && format != compressedFormat:
		return nil, status.Errorf(codes.Internal, "grpc: received unexpected payload format %d", format)
	case size <= wire.SmallCallSize:
		message, err = in.readSmall(int(size))
	case format == compressedFormat:
		// Its true size is not known yet, so it asks for the room of the largest.
		message, err = in.readLarge(int(size), wire.MaxCallSize)
	default:
		message, err = in.readLarge(int(size), int(size))
	}
	if err != nil || format == plainFormat {
		return message, err
	}
	defer message.Free()
	return in.decompress(message)
}

func (in *inbox) readSmall(size int) (mem.BufferSlice, error) {
	message, err := in.read(size)
	if err != nil {
		return message, err
	}
	return message, in.awaitEnd()
}

// read takes the end of the stream for a fault, since a header has promised these bytes.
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
	err := in.stream.ReadMessageHeader(in.header[:])
	switch {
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
	message := make([]byte, size)
	// Only the end of the call interrupts a read, so it needs a goroutine that can be left behind.
	done := make(chan error, 1)
	go func() { done <- in.fill(message) }()
	select {
	case err := <-done:
		return mem.BufferSlice{mem.SliceBuffer(message)}, err
	case <-in.after(largeMessageTimeout):
		return nil, status.Errorf(codes.DeadlineExceeded, "the call did not arrive within %v", largeMessageTimeout)
	}
}

// fill reads in parts, because tiny frames take many times their size until copied.
func (in *inbox) fill(message []byte) error {
	for part := range slices.Chunk(message, partSize) {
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
	// Each read may go one byte past its bound, which shows whether there is more.
	var out bytes.Buffer
	if err := readUpTo(&out, text, wire.SmallCallSize+1); err != nil {
		return nil, err
	}
	if out.Len() > wire.SmallCallSize {
		// It has a turn already if it was large even when compressed.
		if in.turn == (wire.Turn{}) {
			if in.turn, err = in.gate.Enter(in.ctx, wire.MaxCallSize); err != nil {
				return nil, err
			}
		}
		if err := readUpTo(&out, text, wire.MaxCallSize-wire.SmallCallSize); err != nil {
			return nil, err
		}
	}
	if out.Len() > wire.MaxCallSize {
		return nil, status.Errorf(codes.ResourceExhausted,
			"grpc: received message after decompression larger than max %d", wire.MaxCallSize)
	}
	return mem.BufferSlice{mem.SliceBuffer(out.Bytes())}, nil
}

func readUpTo(out *bytes.Buffer, decompressed io.Reader, most int64) error {
	if _, err := out.ReadFrom(io.LimitReader(decompressed, most)); err != nil {
		return status.Errorf(codes.Internal, "grpc: failed to read decompressed data: %v", err)
	}
	return nil
}
