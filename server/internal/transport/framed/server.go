// Package framed is an HTTP/2 server that answers one unary gRPC method at the level
// of frames, and hands every other stream to an http.Handler such as grpc-go's.
//
// A connection has one goroutine. It reads frames, answers the calls that need not
// wait, and writes their answers together when its input runs dry. Calls that must
// wait go to workers at that same moment, and write their own answers.
package framed

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// What a client can make a connection hold.
const (
	// maxStreams counts a stream that the client has reset until its handler returns.
	maxStreams = 16384
	// maxOtherStreams is lower, since the other handler spends goroutines on each.
	maxOtherStreams = 2048
	maxHeaderList   = 64 << 10
	// maxBuffered is for headers and half-sent calls, and again for answers that the
	// client's flow control holds back. New streams are refused past either.
	maxBuffered = 8 << 20
	// Past maxUnwritten, nothing more is read until the client reads.
	maxUnwritten = 1 << 20
	// maxLarge is how many calls, of all connections, may be past their first window.
	maxLarge = 4

	handshakeTimeout = 10 * time.Second
	// stallTimeout is how long a client may take to send a call, or to read.
	stallTimeout = 30 * time.Second
)

// A Handler answers a call. It runs on the connection's goroutine, so it must not
// wait: if it would, it returns the rest of its work.
type Handler func(*Call) Rest

// A Rest finishes a call on a goroutine of its own.
type Rest interface{ Finish(*Call) }

// Options say what a Server serves.
type Options struct {
	// Method is the path whose plain, uncompressed calls go to Handler.
	Method  string
	Handler Handler
	// KeepHeaders makes the request's headers known to Call.Get.
	KeepHeaders bool
	// Other gets all other streams. A stream's body is at most about MaxMessage in all.
	Other      http.Handler
	MaxMessage int
	// A connection is asked to close after about MaxAge, and closed after AgeGrace
	// more. Either is endless if 0.
	MaxAge, AgeGrace time.Duration
}

// A Server serves any number of listeners.
type Server struct {
	Options
	large chan struct{} // a token for each large call

	work        chan *stream // to an idle worker
	idleWorkers atomic.Int32
	dismiss     sync.Once // closes work, once no connection is left to send on it

	mu          sync.Mutex
	connections sync.WaitGroup
	// draining ends when connections should be asked to close, and alive when they must.
	draining, alive context.Context
	drain, kill     context.CancelFunc
}

// NewServer returns a server that has no listener yet.
func NewServer(options Options) *Server {
	s := &Server{Options: options, large: make(chan struct{}, maxLarge), work: make(chan *stream)}
	s.alive, s.kill = context.WithCancel(context.Background())
	s.draining, s.drain = context.WithCancel(s.alive)
	return s
}

// Serve accepts connections until Shutdown, and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	defer context.AfterFunc(s.draining, func() { _ = listener.Close() })()
	for pause := time.Duration(0); ; {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			pause = 0
			limitRetransmission(conn)
			s.start(conn)
		case s.draining.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			// Running out of files, for one, passes.
			pause = min(max(2*pause, 5*time.Millisecond), time.Second)
			time.Sleep(pause)
		}
	}
}

func (s *Server) start(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Err() != nil {
		_ = conn.Close()
		return
	}
	s.connections.Go(newConnection(s, conn).serve)
}

// Shutdown asks every client to go away, and waits for their calls until ctx ends.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.drain()
	s.mu.Unlock()
	defer context.AfterFunc(ctx, s.kill)()
	s.connections.Wait()
	s.kill()
	s.dismiss.Do(func() { close(s.work) })
}

// assign finishes a call on a worker, which has a grown stack if it has run before.
func (s *Server) assign(st *stream) {
	select {
	case s.work <- st:
	default:
		go s.keepWorking(st)
	}
}

func (s *Server) keepWorking(st *stream) {
	const maxIdleWorkers = 512
	for st != nil {
		st.finish()
		if st = nil; s.idleWorkers.Add(1) <= maxIdleWorkers {
			st = <-s.work
		}
		s.idleWorkers.Add(-1)
	}
}
