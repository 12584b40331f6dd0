// Package crowd bounds the connections that are open at a port.
//
// A listener that stopped accepting at its bound would let one peer shut out all the others, health
// checks among them. So a new connection is always taken, and room is made for it: the address
// that has the most connections loses the one that has been silent longest.
package crowd

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
)

// Options are a listener's bound and callbacks.
type Options struct {
	// Max is the most connections that are open at once. 0 is no bound.
	Max int
	// Evicted is told of each connection that is closed to make room.
	Evicted func()
	// Accepted, if set, is given each connection before it is wrapped.
	Accepted func(net.Conn)
}

// Limit returns a listener that keeps to a bound. TLS must be added after it.
func Limit(inner net.Listener, options Options) net.Listener {
	return &listener{Listener: inner, options: options, peers: map[netip.Addr]connSet{}}
}

type connSet map[*conn]struct{}

type listener struct {
	net.Listener
	options Options
	// accepted counts connections, and serves as a clock that costs a read next to nothing.
	accepted atomic.Uint64

	mu    sync.Mutex
	peers map[netip.Addr]connSet
	open  int
}

// Accept implements net.Listener.
func (l *listener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if l.options.Accepted != nil {
		l.options.Accepted(socket)
	}
	if l.options.Max == 0 {
		return socket, nil
	}
	c := &conn{Conn: socket, listener: l, peer: peerOf(socket)}
	// Whatever is heard from now on counts as later than this connection's coming.
	c.heardAt.Store(l.accepted.Add(1) - 1)
	if evicted := l.add(c); evicted != nil {
		l.options.Evicted()
		_ = evicted.Close()
	}
	return c, nil
}

// peerOf returns the zero address for a Unix socket, whose clients then count as one peer.
func peerOf(socket net.Conn) netip.Addr {
	if tcp, ok := socket.RemoteAddr().(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap()
	}
	return netip.Addr{}
}

// add counts a connection, and returns another that must be closed for it, or nil.
func (l *listener) add(c *conn) (evicted *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open >= l.options.Max {
		evicted = l.leastNeeded(c.peer)
	}
	if l.peers[c.peer] == nil {
		l.peers[c.peer] = connSet{}
	}
	l.peers[c.peer][c] = struct{}{}
	l.open++
	return evicted
}

// leastNeeded returns the longest silent connection of the peers that have the most. The one that
// is coming counts for its peer, which therefore cannot take a place from an equal.
func (l *listener) leastNeeded(newcomer netip.Addr) (chosen *conn) {
	most := 0
	for peer, conns := range l.peers {
		count := len(conns)
		if peer == newcomer {
			count++
		}
		if count < most {
			continue
		}
		if count > most {
			most = count
			chosen = nil
		}
		for c := range conns {
			if chosen == nil || c.heardAt.Load() < chosen.heardAt.Load() {
				chosen = c
			}
		}
	}
	return chosen
}

// remove stops counting a connection, if it still is counted.
func (l *listener) remove(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	conns := l.peers[c.peer]
	if _, counted := conns[c]; !counted {
		return
	}
	delete(conns, c)
	l.open--
	if len(conns) == 0 {
		delete(l.peers, c.peer)
	}
}

type conn struct {
	net.Conn
	listener *listener
	peer     netip.Addr
	heardAt  atomic.Uint64 // the listener's count at the last read that brought something
}

// Read implements net.Conn.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.heardAt.Store(c.listener.accepted.Load())
	}
	return n, err
}

// Close implements net.Conn.
func (c *conn) Close() error {
	c.listener.remove(c)
	return c.Conn.Close()
}

// CloseWrite lets a server end a connection without losing its last answer.
func (c *conn) CloseWrite() error {
	if socket, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return socket.CloseWrite()
	}
	return nil
}
