package framed

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// A headerBlock is the request headers being read, which may span frames.
type headerBlock struct {
	decoder *hpack.Decoder

	stream      uint32
	endsStream  bool
	selfDepends bool
	received    int // bytes of its frames

	fields     []hpack.HeaderField
	size       int // of the fields, as the protocol counts it
	request    request
	wellFormed bool
	// repeatable is the bytes that gave those, if they would again. A proxy sends
	// the same ones for call after call.
	repeatable []byte
}

func (b *headerBlock) init() {
	b.decoder = hpack.NewDecoder(4096, b.add)
	b.decoder.SetMaxStringLength(maxHeaderList)
}

func (b *headerBlock) begin(f *http2.HeadersFrame) {
	b.stream, b.endsStream, b.received = f.StreamID, f.StreamEnded(), 0
	b.selfDepends = f.HasPriority() && f.Priority.StreamDep == f.StreamID
}

func (b *headerBlock) decode(fragment []byte, last bool, method string) error {
	first := b.received == 0
	// A frame's own header counts, so that empty ones cannot go on for ever.
	if b.received += frameHeaderSize + len(fragment); b.received > 2*maxHeaderList {
		return http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
	}
	if first {
		if last && len(fragment) > 0 && bytes.Equal(fragment, b.repeatable) {
			return nil
		}
		clear(b.fields)
		b.fields, b.size, b.repeatable = b.fields[:0], 0, b.repeatable[:0]
	}
	if _, err := b.decoder.Write(fragment); err != nil || last && b.decoder.Close() != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	if last {
		if b.request, b.wellFormed = b.parse(method); first && leavesTable(fragment) {
			b.repeatable = append(b.repeatable, fragment...)
		}
	}
	return nil
}

func (b *headerBlock) add(field hpack.HeaderField) {
	if b.size += int(field.Size()); b.size <= maxHeaderList {
		b.fields = append(b.fields, field)
	}
}

// leavesTable reports whether a valid block leaves HPACK's table as it is (RFC 7541, section 6).
func leavesTable(block []byte) bool {
	number := func(mask byte) uint64 {
		n := uint64(block[0] & mask)
		if block = block[1:]; n == uint64(mask) {
			more, size := binary.Uvarint(block)
			n, block = n+more, block[size:]
		}
		return n
	}
	skipText := func() {
		size := number(0x7f)
		block = block[size:]
	}
	for len(block) > 0 {
		switch kind := block[0]; {
		case kind >= 0x80: // an index
			number(0x7f)
		case kind >= 0x20: // a literal to be indexed, or a new size for the table
			return false
		default:
			if number(0x0f) == 0 {
				skipText()
			}
			skipText()
		}
	}
	return true
}

// A request is what its headers say of a stream.
type request struct {
	// plain is set for a call that is in gRPC's commonest form.
	plain      bool
	timeout    time.Duration
	hasTimeout bool
}

// parse reports false if the headers are malformed.
func (b *headerBlock) parse(method string) (r request, ok bool) {
	const plainHeaders = 3 // the method, the path and the type
	usual, unusual, typed := 0, false, false
	count := func(isUsual bool) {
		if isUsual {
			usual++
		} else {
			unusual = true
		}
	}
	for i, f := range b.fields {
		if f.IsPseudo() && (i > 0 && !b.fields[i-1].IsPseudo() ||
			slices.ContainsFunc(b.fields[:i], func(earlier hpack.HeaderField) bool { return earlier.Name == f.Name })) {
			return r, false
		}
		switch f.Name {
		case ":method":
			count(f.Value == "POST")
		case ":path":
			count(f.Value == method)
		case "content-type":
			count(f.Value == contentType && !typed)
			typed = true
		case "grpc-encoding":
			unusual = unusual || f.Value != "identity"
		case "grpc-timeout":
			r.timeout, r.hasTimeout = parseTimeout(f.Value)
			unusual = unusual || !r.hasTimeout
		case "connection":
			return r, false
		case ":scheme", ":authority", "te":
		default:
			if !httpguts.ValidHeaderFieldName(f.Name) || strings.ToLower(f.Name) != f.Name || !httpguts.ValidHeaderFieldValue(f.Value) {
				return r, false
			}
		}
	}
	r.plain = usual == plainHeaders && !unusual
	return r, true
}

var timeoutUnits = [...]time.Duration{'H': time.Hour, 'M': time.Minute, 'S': time.Second, 'm': time.Millisecond, 'u': time.Microsecond, 'n': 1}

func parseTimeout(text string) (time.Duration, bool) {
	if len(text) < 2 || len(text) > 9 || int(text[len(text)-1]) >= len(timeoutUnits) {
		return 0, false
	}
	const longest = 100 * 365 * 24 * time.Hour
	unit := timeoutUnits[text[len(text)-1]]
	count, err := strconv.ParseUint(text[:len(text)-1], 10, 32)
	if err != nil || unit == 0 {
		return 0, false
	}
	return min(time.Duration(count), longest/unit) * unit, true
}
