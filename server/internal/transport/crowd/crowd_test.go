package crowd

import (
	"net"
	"slices"
	"testing"
)

// A socket is a connection from some address, which always has something to read.
type socket struct {
	net.Conn
	from   string
	closed bool
}

func (s *socket) RemoteAddr() net.Addr       { return &net.TCPAddr{IP: net.ParseIP(s.from)} }
func (s *socket) Read(p []byte) (int, error) { return len(p), nil }

func (s *socket) Close() error {
	s.closed = true
	return nil
}

// A port accepts the sockets that a test makes.
type port struct {
	net.Listener
	bounded   net.Listener
	sockets   []*socket
	evictions int
}

func newPort(most int) *port {
	p := new(port)
	p.bounded = Limit(p, Options{Max: most, Evicted: func() { p.evictions++ }})
	return p
}

func (p *port) Accept() (net.Conn, error) { return p.sockets[len(p.sockets)-1], nil }

func (p *port) dial(from string) net.Conn {
	p.sockets = append(p.sockets, &socket{from: from})
	c, _ := p.bounded.Accept()
	return c
}

func (p *port) expectOpen(t *testing.T, want ...int) {
	t.Helper()
	var open []int
	for i, s := range p.sockets {
		if !s.closed {
			open = append(open, i)
		}
	}
	if !slices.Equal(open, want) {
		t.Errorf("the connections %v are open, want %v", open, want)
	}
}

const envoy, flooder, kubelet = "192.0.2.1", "192.0.2.2", "192.0.2.3"

func TestThePeerWithTheMostConnectionsMakesRoom(t *testing.T) {
	p := newPort(4)
	p.dial(envoy)
	p.dial(envoy)
	for range 8 {
		p.dial(flooder)
	}
	p.expectOpen(t, 0, 1, 8, 9)
	if p.evictions != 6 {
		t.Errorf("%d evictions were counted, want 6", p.evictions)
	}
}

func TestANewPeerGetsInAtTheBound(t *testing.T) {
	p := newPort(4)
	p.dial(envoy)
	for range 3 {
		p.dial(flooder)
	}
	p.dial(kubelet)
	p.expectOpen(t, 0, 2, 3, 4)
}

func TestAConnectionInUseOutlastsSilentOnesOfItsPeer(t *testing.T) {
	p := newPort(3)
	busy := p.dial(envoy)
	for range 5 {
		_, _ = busy.Read(make([]byte, 1))
		p.dial(envoy)
	}
	p.expectOpen(t, 0, 4, 5)
}

func TestAClosedConnectionGivesItsPlaceBackOnce(t *testing.T) {
	p := newPort(2)
	first := p.dial(envoy)
	_ = first.Close()
	_ = first.Close()
	for range 3 {
		p.dial(envoy)
	}
	p.expectOpen(t, 2, 3)
}
