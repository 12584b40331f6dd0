package gated

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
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
	partSize = 64 << 10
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
	// behindFramed is set if the framed transport lets the stream's bytes in through the gate.
	behindFramed bool
	header       [headerSize]byte
	unread       int        // what is left of a message that was refused
	turn         *wire.Turn // nil until one is needed
}

func (s *Server) newInbox(ctx context.Context, ungated func(any) error, multiple bool) *inbox {
	stream, _ := grpc.ServerTransportStreamFromContext(ctx).(rawStream)
	return &inbox{
		Server:       s,
		ctx:          ctx,
		stream:       stream,
		ungated:      ungated,
		multiple:     multiple,
		behindFramed: wire.TurnOf(ctx) != nil,
	}
}

func (in *inbox) needTurn() *wire.Turn {
	if in.turn == nil {
		in.turn = in.gate.NewTurn()
	}
	return in.turn
}

func (in *inbox) endTurn() {
	in.turn.End()
	in.turn = nil
}

// A refusal is the error of a message that has met a bound.
type refusal struct {
	cause error
	words string // as grpc-go would have put it
}

func (r refusal) Error() string { return r.words }
func (r refusal) Unwrap() error { return r.cause }

// GRPCStatus is how grpc-go reads the error of a handler that returns it.
func (r refusal) GRPCStatus() *status.Status { return status.New(codes.ResourceExhausted, r.words) }

func tooLarge(words string) error { return refusal{cause: wire.ErrTooLarge, words: words} }

// receive fails with the codes that grpc-go would.
func (in *inbox) receive(into any) error {
	if in.stream == nil {
		return in.ungated(into)
	}
	message, err := in.next()
	if call, ok := into.(Call); ok {
		call.UseTurn(in.turn)
		in.skipUnread()
	}
	switch {
	case errors.Is(err, wire.ErrBusy):
		return refusal{cause: err, words: err.Error()}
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
		in.unread = int(min(size, math.MaxInt32))
		return nil, tooLarge(fmt.Sprintf("grpc: received message larger than max (%d vs. %d)", size, wire.MaxCallSize))
	case format != plainFormat && format != compressedFormat:
		return nil, status.Errorf(codes.Internal, "grpc: received unexpected payload format %d", format)
	case size <= wire.SmallCallSize:
		message, err = in.readSmall(int(size))
	default:
		message, err = in.readLarge(int(size))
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

// readLarge reads a message that must pass the gate.
func (in *inbox) readLarge(size int) (mem.BufferSlice, error) {
	turn := in.needTurn()
	var message []byte
	// Behind the framed transport there is no telling how much has room, so the message grows as it comes.
	if !in.behindFramed {
		if err := in.makeRoom(size); err != nil {
			in.unread = size
			return nil, err
		}
		message = make([]byte, 0, size)
	}
	err := in.readInTime(size, func(part mem.BufferSlice) {
		for _, buffer := range part {
			message = append(message, buffer.ReadOnlyData()...)
		}
	})
	if err != nil {
		// It is counted, since it may have been a charge.
		_ = turn.Refuse()
		return nil, err
	}
	return mem.BufferSlice{mem.SliceBuffer(message)}, nil
}

func (in *inbox) makeRoom(size int) error {
	if err := in.turn.Start(size); err != nil {
		return err
	}
	return in.turn.AwaitRest(in.ctx, size)
}

// skipUnread reads a refused message to its end, and keeps none of it.
func (in *inbox) skipUnread() {
	// The framed transport widens a stream's window only for what it would keep.
	if in.unread == 0 || in.behindFramed {
		return
	}
	in.endTurn()
	// The call is refused whatever becomes of this.
	_ = in.readInTime(in.unread, func(mem.BufferSlice) {})
}

// readInTime gives a client only so long to send a message, since others may wait for its turn.
// After an error, use may still be called.
func (in *inbox) readInTime(size int, use func(part mem.BufferSlice)) error {
	// Only the end of the call interrupts a read, so it needs a goroutine that can be left behind.
	done := make(chan error, 1)
	go func() { done <- in.readParts(size, use) }()
	select {
	case err := <-done:
		return err
	case <-in.after(largeMessageTimeout):
		return status.Errorf(codes.DeadlineExceeded, "the call did not arrive within %v", largeMessageTimeout)
	}
}

// readParts reads in parts, because tiny frames take many times their size until copied.
func (in *inbox) readParts(size int, use func(part mem.BufferSlice)) error {
	for left := size; left > 0; left -= partSize {
		part, err := in.read(min(left, partSize))
		if err != nil {
			return err
		}
		use(part)
		part.Free()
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
		// Its true size is not known yet, so it asks for the room of the largest.
		if err := in.needTurn().Start(wire.MaxCallSize); err != nil {
			return nil, err
		}
		if err := in.turn.AwaitWork(in.ctx, wire.MostCost(wire.MaxCallSize), nil); err != nil {
			return nil, err
		}
		if err := readUpTo(&out, text, wire.MaxCallSize-wire.SmallCallSize); err != nil {
			return nil, err
		}
	}
	if out.Len() > wire.MaxCallSize {
		return nil, tooLarge(fmt.Sprintf("grpc: received message after decompression larger than max %d", wire.MaxCallSize))
	}
	return mem.BufferSlice{mem.SliceBuffer(out.Bytes())}, nil
}

func readUpTo(out *bytes.Buffer, decompressed io.Reader, most int64) error {
	if _, err := out.ReadFrom(io.LimitReader(decompressed, most)); err != nil {
		return status.Errorf(codes.Internal, "grpc: failed to read decompressed data: %v", err)
	}
	return nil
}
