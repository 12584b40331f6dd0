package framed

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http2/hpack"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

var errStreamClosed = errors.New("the stream is closed")

// An otherStream is a stream as an http.Handler sees it: the request's body, and the
// response's writer. Unlike a plain call's handler, that one may wait for the client, and so
// has a goroutine of its own.
type otherStream struct {
	*stream
	changed    sync.Cond // data has come or gone, or the stream has closed
	bodyClosed bool      // the handler wants no more of the request
	writing    bool      // the handler is in Write or Flush
	nextPrefix int       // where the next message starts, from the start of body

	// These belong to the handler.
	header      http.Header
	status      int
	sentHeaders bool
}

// handOver gives a stream to the other handler, with what has come of its body.
func (c *connection) handOver(st *stream) {
	o := &otherStream{stream: st, header: http.Header{}, status: http.StatusOK}
	o.changed.L = &c.mu
	st.other = o
	if st.Turn == nil {
		st.Turn = c.server.Gate.NewTurn()
	}
	st.running = true
	c.others++
	go o.serve(o.newRequest())
}

// newRequest returns the stream's request, as net/http would give it to a handler.
func (o *otherStream) newRequest() *http.Request {
	headers := o.headers
	if len(headers) == 0 && o.plain {
		// It looked like a plain call until its body came, so its headers were not kept.
		// These are the ones that made it look so.
		headers = []hpack.HeaderField{
			{Name: ":method", Value: http.MethodPost},
			{Name: ":path", Value: o.conn.server.Method},
			{Name: "content-type", Value: contentType},
		}
	}
	r := &http.Request{
		Proto:      "HTTP/2.0",
		ProtoMajor: 2,
		URL:        new(url.URL),
		Header:     http.Header{},
		Body:       o,
		RemoteAddr: o.conn.socket.RemoteAddr().String(),
	}
	for _, f := range headers {
		switch f.Name {
		case ":method":
			r.Method = f.Value
		case ":path":
			r.URL.Path = f.Value
			r.RequestURI = f.Value
		case ":authority":
			r.Host = f.Value
		case ":scheme":
			// It is no header, and a server's request has no field for it.
		default:
			r.Header.Add(f.Name, f.Value)
		}
	}
	return r.WithContext(wire.WithTurn(o.contextLocked(), o.Turn))
}

// serve runs the other handler, and then ends the stream.
func (o *otherStream) serve(r *http.Request) {
	c := o.conn
	c.server.Other.ServeHTTP(o, r)
	c.mu.Lock()
	defer c.mu.Unlock()
	o.running = false
	if o.closed {
		c.retire(o.stream)
	} else {
		o.sendHeaders()
		// The block must not be nil even if there are no trailers, or the stream would not end.
		c.endStream(o.stream, o.appendHeaders([]byte{}, true))
	}
	c.flush()
}

// Read implements io.Reader.
func (o *otherStream) Read(p []byte) (int, error) {
	o.conn.mu.Lock()
	defer o.conn.mu.Unlock()
	for {
		ready := o.ready(len(p))
		switch {
		case o.closed || o.bodyClosed:
			return 0, errStreamClosed
		case ready > 0:
			n := copy(p, o.body[:ready])
			o.body = o.body[n:]
			o.nextPrefix -= n
			return n, nil
		case o.received:
			return 0, io.EOF
		}
		o.changed.Wait()
	}
}

// ready returns how much of the body is worth a read. grpc-go keeps 16 KiB for each
// read, however short, so one waits until the handler can act on it.
func (o *otherStream) ready(room int) int {
	if o.received {
		return len(o.body)
	}
	// A handler that is held up in a write is not acting on messages, so they would only pile up.
	if o.writing {
		return 0
	}

	// A read is worth making if it ends the current message, or fills the reader's room.
	enough := min(o.nextPrefix, room)
	for o.nextPrefix+prefixSize <= len(o.body) {
		o.nextPrefix += prefixSize + declaredSize(o.body[o.nextPrefix:])
		// So is one that brings a new prefix, which alone may be grounds to refuse the call.
		enough = 0
	}
	if len(o.body) < enough {
		return 0
	}
	// Part of a prefix stays in the body, to be parsed once it is whole.
	return min(len(o.body), o.nextPrefix)
}

// beginWrite takes the connection's lock, which endWrite releases.
func (o *otherStream) beginWrite() {
	o.conn.mu.Lock()
	o.writing = true
}

func (o *otherStream) endWrite() {
	o.writing = false
	// A Read may have been waiting for the write to end.
	o.changed.Broadcast()
	o.conn.mu.Unlock()
}

// Close implements io.Closer.
func (o *otherStream) Close() error {
	o.conn.mu.Lock()
	defer o.conn.mu.Unlock()
	o.bodyClosed = true
	o.changed.Broadcast()
	return nil
}

// Header implements http.ResponseWriter.
func (o *otherStream) Header() http.Header { return o.header }

// WriteHeader implements http.ResponseWriter.
func (o *otherStream) WriteHeader(status int) { o.status = status }

// Write implements http.ResponseWriter. It waits for the client to have room.
func (o *otherStream) Write(p []byte) (int, error) {
	c := o.conn
	o.beginWrite()
	defer o.endWrite()
	c.makeRoom()
	if !o.closed {
		o.sendHeaders()
		c.sendData(o.stream, p)
	}
	// The client will not widen its window until it has had what did fit.
	if len(o.unsent) > 0 {
		c.flush()
	}
	for len(o.unsent) > 0 {
		o.changed.Wait()
	}
	if o.closed {
		return 0, errStreamClosed
	}
	return len(p), nil
}

// Flush implements http.Flusher.
func (o *otherStream) Flush() {
	o.beginWrite()
	defer o.endWrite()
	if !o.closed {
		o.sendHeaders()
		o.conn.flush()
	}
}

// sendHeaders sends the response's headers, unless they have gone.
func (o *otherStream) sendHeaders() {
	if o.sentHeaders {
		return
	}
	o.sentHeaders = true
	block := appendField(nil, ":status", strconv.Itoa(o.status))
	block = o.appendHeaders(block, false)
	o.conn.writeHeaders(o.id, block, 0)
}

// appendHeaders appends the headers or the trailers, which net/http keeps in one map.
func (o *otherStream) appendHeaders(block []byte, trailers bool) []byte {
	for key, values := range o.header {
		// A handler marks a trailer by a prefix to its name, or by listing it under Trailer.
		name, hasPrefix := strings.CutPrefix(key, http.TrailerPrefix)
		isTrailer := hasPrefix || slices.Contains(o.header["Trailer"], key)
		if isTrailer != trailers || key == "Trailer" {
			continue
		}
		for _, value := range values {
			block = appendField(block, strings.ToLower(name), value)
		}
	}
	return block
}
