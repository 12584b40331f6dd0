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
	f.Encoder, f.ReadMetaHeaders = hpack.NewEncoder(&f.block), hpack.NewDecoder(4096, nil)
	if _, err := io.WriteString(w, http2.ClientPreface); err != nil {
		return nil, err
	}
	return f, f.WriteSettings(settings...)
}

// Block encodes the headers of a gRPC call. more holds further names and values.
func (f *Framer) Block(path string, more ...string) []byte {
	f.block.Reset()
	texts := append([]string{
		":method", "POST", ":scheme", "http", ":path", path, ":authority", "test", "content-type", "application/grpc", "te", "trailers",
	}, more...)
	for i := 0; i < len(texts); i += 2 {
		_ = f.Encoder.WriteField(hpack.HeaderField{Name: texts[i], Value: texts[i+1]})
	}
	return bytes.Clone(f.block.Bytes())
}

// Open starts a call with a block of headers, in frames of at most size bytes.
func (f *Framer) Open(id uint32, block []byte, size int) error {
	n := min(size, len(block))
	err := f.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block[:n], EndHeaders: n == len(block)})
	for block = block[n:]; err == nil && len(block) > 0; block = block[n:] {
		n = min(size, len(block))
		err = f.WriteContinuation(id, n == len(block), block[:n])
	}
	return err
}

// Prefixed returns a message as gRPC sends it uncompressed.
func Prefixed(message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
}
