package framed

import (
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

	stream     uint32
	endsStream bool
	received   int // bytes of its frames
	fields     []hpack.HeaderField
	size       int // of the fields, as the protocol counts it
	malformed  bool
}

func (b *headerBlock) init() {
	b.decoder = hpack.NewDecoder(4096, b.add)
	b.decoder.SetMaxStringLength(maxHeaderList)
}

func (b *headerBlock) begin(f *http2.HeadersFrame) {
	clear(b.fields)
	*b = headerBlock{
		decoder: b.decoder, stream: f.StreamID, endsStream: f.StreamEnded(), fields: b.fields[:0],
		malformed: f.HasPriority() && f.Priority.StreamDep == f.StreamID,
	}
}

func (b *headerBlock) add(field hpack.HeaderField) {
	if b.size += int(field.Size()); b.size <= maxHeaderList {
		b.fields = append(b.fields, field)
	}
}

// A request is what its headers say of a stream.
type request struct {
	// plain is set for a call that is in gRPC's commonest form.
	plain      bool
	timeout    time.Duration
	hasTimeout bool
}

// request reports false if the headers are malformed.
func (b *headerBlock) request(method string) (r request, ok bool) {
	const plainHeaders = 3 // the method, the path and the type
	usual, unusual := 0, false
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
			count(f.Value == contentType)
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

func (c *connection) onHeaders(fragment []byte, last bool) error {
	b := &c.block
	// A frame's own header counts, so that empty ones cannot go on for ever.
	if b.received += frameHeaderSize + len(fragment); b.received > 2*maxHeaderList {
		return http2.ConnectionError(http2.ErrCodeEnhanceYourCalm)
	}
	if _, err := b.decoder.Write(fragment); err != nil || last && b.decoder.Close() != nil {
		return http2.ConnectionError(http2.ErrCodeCompression)
	}
	if !last {
		return nil
	}
	r, wellFormed := b.request(c.server.Method)
	c.mu.Lock()
	err := c.open(r, wellFormed && !b.malformed)
	c.mu.Unlock()
	if err == nil && b.endsStream {
		return c.receive(b.stream, nil, 0, true)
	}
	return err
}

// open starts the stream of the block that has been read.
func (c *connection) open(r request, wellFormed bool) error {
	b := &c.block
	refuse := func(code http2.ErrCode) error { return http2.StreamError{StreamID: b.stream, Code: code} }
	if b.stream%2 == 0 || b.stream <= c.lastStream {
		if isTrailers := b.endsStream && (len(b.fields) == 0 || !b.fields[0].IsPseudo()); isTrailers && b.stream%2 == 1 {
			return nil
		}
		return http2.ConnectionError(http2.ErrCodeProtocol)
	}
	c.lastStream = b.stream
	switch {
	case b.size > maxHeaderList:
		return refuse(http2.ErrCodeFrameSize)
	case !wellFormed:
		return refuse(http2.ErrCodeProtocol)
	case c.stage >= leaving, c.live >= maxStreams, c.buffered > maxBuffered, c.withheld > maxBuffered, !r.plain && c.others >= maxOtherStreams:
		return refuse(http2.ErrCodeRefusedStream)
	}

	st := c.newStream(b.stream)
	if st.plain = r.plain; r.hasTimeout {
		st.deadline = c.now.Add(r.timeout)
	}
	if !r.plain || c.server.KeepHeaders {
		st.headers = append(st.headers, b.fields...)
		st.hold(b.size)
	}
	if !r.plain {
		c.handOver(st)
	}
	return nil
}
