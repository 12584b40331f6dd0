package testenv

import (
	"bytes"
	"encoding/binary"
	"io"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// A Framer is the client's end of an HTTP/2 connection, frame by frame.
type Framer struct {
	*http2.Framer
	Encoder *hpack.Encoder
	block   bytes.Buffer
}

// NewFramer writes the client's preface and settings.
func NewFramer(w io.Writer, r io.Reader, settings ...http2.Setting) (*Framer, error) {
	f := &Framer{Framer: http2.NewFramer(w, r)}
	const tableSize = 4096 // HTTP/2's default
	f.Encoder = hpack.NewEncoder(&f.block)
	f.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	if _, err := io.WriteString(w, http2.ClientPreface); err != nil {
		return nil, err
	}
	return f, f.WriteSettings(settings...)
}

// Block encodes the headers of a gRPC call. more holds further names and values.
func (f *Framer) Block(path string, more ...string) []byte {
	f.block.Reset()
	texts := append([]string{
		":method", "POST", ":scheme", "http", ":path", path, ":authority", "test",
		"content-type", "application/grpc", "te", "trailers",
	}, more...)
	for i := 0; i < len(texts); i += 2 {
		_ = f.Encoder.WriteField(hpack.HeaderField{Name: texts[i], Value: texts[i+1]})
	}
	return bytes.Clone(f.block.Bytes())
}

// Open starts a call with a block of headers, in frames of at most size bytes.
func (f *Framer) Open(id uint32, block []byte, size int) error {
	n := min(size, len(block))
	first := http2.HeadersFrameParam{StreamID: id, BlockFragment: block[:n], EndHeaders: n == len(block)}
	if err := f.WriteHeaders(first); err != nil {
		return err
	}
	rest := block[n:]
	for len(rest) > 0 {
		n = min(size, len(rest))
		isLast := n == len(rest)
		if err := f.WriteContinuation(id, isLast, rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	return nil
}

// Prefixed returns a message as gRPC sends it uncompressed.
func Prefixed(message []byte) []byte {
	const uncompressed = 0
	prefix := binary.BigEndian.AppendUint32([]byte{uncompressed}, uint32(len(message)))
	return append(prefix, message...)
}
