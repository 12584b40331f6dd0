package framed

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// What a client can make a connection hold.
const (
	// maxStreams counts a stream that the client has reset until its handler returns, and
	// any answer has been undone.
	maxStreams = 16384
	// maxOtherStreams is lower, since the other handler spends goroutines on each.
	maxOtherStreams = 2048
	// maxHeaderList is for a request's headers, as the protocol counts their size.
	maxHeaderList = 64 << 10
	// maxBuffered is for headers, half-sent calls and receipts to undo, and again for answers
	// that the client's flow control holds back. New streams are refused past either.
	maxBuffered = 8 << 20
	// Past maxUnwritten, nothing more is read until the client reads.
	maxUnwritten = 1 << 20

	// handshakeTimeout is how long a client has to send the preface and its settings.
	handshakeTimeout = 10 * time.Second
	// stallTimeout is how long a client may take to send a call, or to read.
	stallTimeout = 30 * time.Second
)

// A Handler answers a call, and returns nil. It runs on the goroutine that reads the connection,
// so it must not wait: if it would, it returns the rest of its work. Only for a call of over
// 16 KiB does it run on a worker.
type Handler func(*Call) Rest

// A Rest finishes a call on a worker, where it may wait and holds up no other call.
type Rest interface{ Finish(*Call) }

// Options say what a Server serves.
type Options struct {
	// Method is the path whose plain, uncompressed calls go to Handler.
	Method  string
	Handler Handler
	// Undo is given the Receipt of each answer that the client never used, once, and may wait.
	// hungUp is set if the client gave the call up before its own timeout. It is unset in any doubt,
	// and so when a connection is lost.
	Undo func(receipt string, hungUp bool)
	// KeepHeaders makes the request's headers known to Call.Get.
	KeepHeaders bool
	// Other gets all other streams. A stream's body is at most about wire.MaxCallSize in all, since
	// its window is widened only once. Its request's context has its wire.Turn.
	Other http.Handler
	// Gate bounds the large requests of all connections.
	Gate *wire.Gate
	// Refuse returns the answer to a plain call that has met a bound: ErrFull, wire.ErrBusy or
	// wire.ErrTooLarge. It must not wait. If it is nil, the stream of such a call is refused.
	Refuse func(cause error) []byte
	// A connection is asked to close after about MaxAge, and closed after AgeGrace
	// more. Either is endless if 0.
	MaxAge, AgeGrace time.Duration
}

// A Server serves any number of listeners. It cannot serve again after Shutdown.
type Server struct {
	Options

	work        chan *stream // to an idle worker
	idleWorkers atomic.Int32
	dismiss     sync.Once // closes work, once no connection is left to send on it

	// mu keeps a connection from being added once Shutdown has begun to wait for them.
	mu          sync.Mutex
	connections sync.WaitGroup
	// draining ends when connections should be asked to close.
	draining context.Context
	drain    context.CancelFunc
	// alive ends when they must close.
	alive context.Context
	kill  context.CancelFunc
}

// NewServer returns a server that has no listener yet.
func NewServer(options Options) *Server {
	s := &Server{
		Options: options,
		work:    make(chan *stream),
	}
	s.alive, s.kill = context.WithCancel(context.Background())
	s.draining, s.drain = context.WithCancel(s.alive)
	return s
}

// Serve accepts connections until Shutdown, and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	// Only closing the listener ends a wait in Accept.
	stop := context.AfterFunc(s.draining, func() { _ = listener.Close() })
	defer stop()

	const shortestPause, longestPause = 5 * time.Millisecond, time.Second
	var pause time.Duration
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			pause = 0
			s.start(conn)
		case s.draining.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			// Any other error may pass, as running out of files does.
			pause = min(max(2*pause, shortestPause), longestPause)
			time.Sleep(pause)
		}
	}
}

// start serves a connection, unless Shutdown has begun.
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

	stop := context.AfterFunc(ctx, s.kill)
	defer stop()
	s.connections.Wait()
	s.kill()
	s.dismiss.Do(func() { close(s.work) })
}

// assign gives a call to a worker, and never waits. An idle worker is better than a new one,
// since its stack has already grown.
func (s *Server) assign(st *stream) {
	select {
	case s.work <- st:
	default:
		go s.keepWorking(st)
	}
}

// keepWorking finishes a call, and then others, until enough workers are idle or the server stops.
func (s *Server) keepWorking(st *stream) {
	const maxIdleWorkers = 512
	for st != nil {
		st.finish()
		st = nil
		idle := s.idleWorkers.Add(1)
		if idle <= maxIdleWorkers {
			st = <-s.work // nil once Shutdown has closed it
		}
		s.idleWorkers.Add(-1)
	}
}
