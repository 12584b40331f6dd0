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
)

var errStreamClosed = errors.New("the stream is closed")

// An otherStream is a stream as an http.Handler sees it: the request's body, and the
// response's writer.
type otherStream struct {
	*stream
	changed    sync.Cond // data has come or gone, or the stream has closed
	bodyClosed bool
	writing    bool // the handler is in Write or Flush
	nextPrefix int  // where the next message starts, from the start of body

	// These belong to the handler.
	header      http.Header
	status      int
	sentHeaders bool
}

// handOver gives a stream to the other handler, with what has come of its body.
func (c *connection) handOver(st *stream) {
	o := &otherStream{stream: st, header: http.Header{}, status: http.StatusOK}
	o.changed.L, st.other, st.running = &c.mu, o, true
	c.others++

	r := &http.Request{Proto: "HTTP/2.0", ProtoMajor: 2, URL: new(url.URL), Header: http.Header{}, Body: o, RemoteAddr: c.socket.RemoteAddr().String()}
	headers := st.headers
	if len(headers) == 0 && st.plain {
		headers = []hpack.HeaderField{{Name: ":method", Value: http.MethodPost}, {Name: ":path", Value: c.server.Method}, {Name: "content-type", Value: contentType}}
	}
	for _, f := range headers {
		switch f.Name {
		case ":method":
			r.Method = f.Value
		case ":path":
			r.URL.Path, r.RequestURI = f.Value, f.Value
		case ":authority":
			r.Host = f.Value
		case ":scheme":
		default:
			r.Header.Add(f.Name, f.Value)
		}
	}
	go o.serve(r.WithContext(st.contextLocked()))
}

func (o *otherStream) serve(r *http.Request) {
	c := o.conn
	c.server.Other.ServeHTTP(o, r)
	c.mu.Lock()
	defer c.mu.Unlock()
	if o.running = false; o.closed {
		c.retire(o.stream)
	} else {
		o.sendHeaders()
		c.endStream(o.stream, o.appendHeaders([]byte{}, true))
	}
	c.flush()
}

// Read implements io.Reader.
func (o *otherStream) Read(p []byte) (int, error) {
	o.conn.mu.Lock()
	defer o.conn.mu.Unlock()
	for {
		switch ready := o.ready(len(p)); {
		case o.closed || o.bodyClosed:
			return 0, errStreamClosed
		case ready > 0:
			n := copy(p, o.body[:ready])
			o.body, o.nextPrefix = o.body[n:], o.nextPrefix-n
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
	} else if o.writing {
		return 0
	}
	enough := min(o.nextPrefix, room)
	for o.nextPrefix+prefixSize <= len(o.body) {
		// A prefix alone may be grounds to refuse the call.
		o.nextPrefix, enough = o.nextPrefix+prefixSize+declaredSize(o.body[o.nextPrefix:]), 0
	}
	if len(o.body) < enough {
		return 0
	}
	return min(len(o.body), o.nextPrefix)
}

func (o *otherStream) beginWrite() {
	o.conn.mu.Lock()
	o.writing = true
}

func (o *otherStream) endWrite() {
	o.writing = false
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

func (o *otherStream) sendHeaders() {
	if !o.sentHeaders {
		o.sentHeaders = true
		o.conn.writeHeaders(o.id, o.appendHeaders(appendField(nil, ":status", strconv.Itoa(o.status)), false), 0)
	}
}

// appendHeaders appends the headers or the trailers, which net/http keeps in one map.
func (o *otherStream) appendHeaders(block []byte, trailers bool) []byte {
	for key, values := range o.header {
		name, isTrailer := strings.CutPrefix(key, http.TrailerPrefix)
		if isTrailer = isTrailer || slices.Contains(o.header["Trailer"], key); isTrailer != trailers || key == "Trailer" {
			continue
		}
		for _, value := range values {
			block = appendField(block, strings.ToLower(name), value)
		}
	}
	return block
}
