package framed

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// maxHeaderBytes bounds a request's headers on the wire. Up to it, a block that is past
// maxHeaderList is still decoded, so that only its own stream need be reset.
const maxHeaderBytes = 2 * maxHeaderList

// A headerBlock is the request headers being read, which may span frames. The protocol lets
// nothing come between those frames, so a connection needs only one.
type headerBlock struct {
	decoder *hpack.Decoder

	// These are from the block's frames.
	stream      uint32
	endsStream  bool
	selfDepends bool // its priority names its own stream, which is a fault
	received    int  // bytes so far

	// These are from decoding it. They are kept for the next block, in case that is the same.
	fields     []hpack.HeaderField
	size       int // of the fields, as the protocol counts it
	request    request
	wellFormed bool
	// repeatable is the bytes that gave those, if they would again. A proxy sends
	// the same ones for call after call.
	repeatable []byte
}

func (b *headerBlock) init() {
	b.decoder = hpack.NewDecoder(headerTableSize, b.add)
	b.decoder.SetMaxStringLength(maxHeaderList)
}

func (b *headerBlock) begin(f *http2.HeadersFrame) {
	b.stream = f.StreamID
	b.endsStream = f.StreamEnded()
	b.selfDepends = f.HasPriority() && f.Priority.StreamDep == f.StreamID
	b.received = 0
}

// decode takes in one frame's part of the block. Any error ends the connection, since the
// decoder's table would no longer agree with the client's.
func (b *headerBlock) decode(fragment []byte, last bool, method string) error {
	first := b.received == 0
	whole := first && last

	// A frame's own header counts, so that empty ones cannot go on for ever.
	b.received += frameHeaderSize + len(fragment)
	if b.received > maxHeaderBytes {
		return http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
	}
	if whole && len(fragment) > 0 && bytes.Equal(fragment, b.repeatable) {
		return nil // all that the last block gave still holds
	}

	if first {
		b.forgetFields()
	}
	if _, err := b.decoder.Write(fragment); err != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	if !last {
		return nil
	}
	if err := b.decoder.Close(); err != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	b.request, b.wellFormed = b.parse(method)

	// The same bytes mean the same only while the table does not change.
	if whole && leavesTable(fragment) {
		b.repeatable = append(b.repeatable, fragment...)
	}
	return nil
}

func (b *headerBlock) forgetFields() {
	clear(b.fields) // so that their strings can be collected
	b.fields = b.fields[:0]
	b.size = 0
	b.repeatable = b.repeatable[:0]
}

// add is given each field by the decoder. Past the bound, fields are counted and not kept.
func (b *headerBlock) add(field hpack.HeaderField) {
	b.size += int(field.Size())
	if b.size <= maxHeaderList {
		b.fields = append(b.fields, field)
	}
}

// isTrailers reports whether the block could be the trailers of a request.
func (b *headerBlock) isTrailers() bool {
	hasPseudoHeaders := len(b.fields) > 0 && b.fields[0].IsPseudo()
	return b.endsStream && !hasPseudoHeaders
}

// A request is what its headers say of a stream.
type request struct {
	// plain is set for a call of the server's method, in gRPC's commonest form.
	plain      bool
	timeout    time.Duration
	hasTimeout bool
}

// parse reports false if the headers are malformed as HTTP/2. Those that are only wrong for gRPC
// make a request that is not plain, which the other handler then judges.
func (b *headerBlock) parse(method string) (r request, ok bool) {
	var isPost, isForMethod, isGRPC bool
	contentTypes := 0
	unusual := false // a header asks for something that only the other handler can give
	for i, f := range b.fields {
		if f.IsPseudo() && !mayFollow(f.Name, b.fields[:i]) {
			return r, false
		}
		switch f.Name {
		case ":method":
			isPost = f.Value == "POST"
		case ":path":
			isForMethod = f.Value == method
		case "content-type":
			isGRPC = f.Value == contentType
			contentTypes++
		case "grpc-encoding":
			unusual = unusual || f.Value != "identity"
		case "grpc-timeout":
			r.timeout, r.hasTimeout = parseTimeout(f.Value)
			unusual = unusual || !r.hasTimeout
		case "connection":
			// This belongs to HTTP/1, and HTTP/2 forbids it.
			return r, false
		case ":scheme", ":authority", "te":
			// Every call has these, and nothing here depends on their values.
		default:
			if !isValidField(f) {
				return r, false
			}
		}
	}
	r.plain = isPost && isForMethod && isGRPC && contentTypes == 1 && !unusual
	return r, true
}

// mayFollow reports whether a pseudo-header may come after some fields. Pseudo-headers come before
// all others, and once each.
func mayFollow(name string, earlier []hpack.HeaderField) bool {
	if len(earlier) > 0 && !earlier[len(earlier)-1].IsPseudo() {
		return false
	}
	return !slices.ContainsFunc(earlier, func(f hpack.HeaderField) bool { return f.Name == name })
}

// isValidField is false for an unknown pseudo-header too, since a name cannot hold a colon.
func isValidField(f hpack.HeaderField) bool {
	return httpguts.ValidHeaderFieldName(f.Name) && strings.ToLower(f.Name) == f.Name &&
		httpguts.ValidHeaderFieldValue(f.Value)
}

// timeoutUnits has the unit for each letter that can end a grpc-timeout, and 0 for the others.
var timeoutUnits = [...]time.Duration{
	'H': time.Hour,
	'M': time.Minute,
	'S': time.Second,
	'm': time.Millisecond,
	'u': time.Microsecond,
	'n': time.Nanosecond,
}

// longestTimeout is as good as none.
const longestTimeout = 100 * 365 * 24 * time.Hour

// parseTimeout reads a grpc-timeout, which is up to eight digits and a letter.
func parseTimeout(text string) (time.Duration, bool) {
	const maxDigits = 8
	digits := len(text) - 1
	if digits < 1 || digits > maxDigits {
		return 0, false
	}
	letter := text[digits]
	if int(letter) >= len(timeoutUnits) {
		return 0, false
	}
	unit := timeoutUnits[letter]
	count, err := strconv.ParseUint(text[:digits], 10, 32)
	if err != nil || unit == 0 {
		return 0, false
	}
	// Eight digits of hours would overflow a Duration.
	return min(time.Duration(count), longestTimeout/unit) * unit, true
}
