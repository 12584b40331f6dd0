package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"time"
)

// keepAlive finds out within a minute that the other end of an idle connection has gone.
var keepAlive = net.KeepAliveConfig{
	Enable:   true,
	Idle:     30 * time.Second,
	Interval: 5 * time.Second,
	Count:    3,
}

// A dialer opens connections as go-redis would, but lets its user wrap their sockets.
type dialer struct {
	timeout time.Duration           // for connecting and any TLS handshake together
	wrap    func(net.Conn) net.Conn // or nil
	secure  func() *tls.Config      // asked at each connection; nil for none
}

func (d dialer) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	plain := net.Dialer{KeepAliveConfig: keepAlive}
	socket, err := plain.DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	if d.wrap != nil {
		socket = d.wrap(socket)
	}
	if d.secure == nil {
		return socket, nil
	}
	// Each node of a cluster is verified by its own name, so the configuration is copied.
	config := d.secure().Clone()
	host, _, _ := net.SplitHostPort(addr)
	config.ServerName = cmp.Or(config.ServerName, host, addr)
	secured := tls.Client(socket, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return secured, nil
}
