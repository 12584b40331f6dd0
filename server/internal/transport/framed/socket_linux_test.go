package framed

import (
	"crypto/tls"
	"net"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tollgate-rls/tollgate/server/internal/transport/quicksock"
)

func TestRetransmissionIsLimitedUnderTLS(t *testing.T) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	socket, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(netip.MustParseAddrPort(listener.Addr().String())))
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()

	LimitRetransmission(tls.Server(quicksock.Wrap(socket), new(tls.Config)))
	raw, _ := socket.SyscallConn()
	var milliseconds int
	_ = raw.Control(func(fd uintptr) {
		milliseconds, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
	})
	if milliseconds != int(stallTimeout.Milliseconds()) {
		t.Errorf("the limit is %d ms: %v", milliseconds, err)
	}
}
