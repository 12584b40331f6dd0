package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"syscall"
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
	timeout  time.Duration           // for connecting and any TLS handshake together
	wrap     func(net.Conn) net.Conn // or nil
	secure   func() *tls.Config      // asked at each connection; nil for none
	urlAddrs []string                // the addresses that the URL gives
}

func (d dialer) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	if d.secure == nil {
		return d.openSocket(ctx, network, addr)
	}

	config := d.secure()
	names := []string{config.ServerName}
	if config.ServerName == "" {
		names = d.namesFor(addr)
	}
	conn, err := d.openSecured(ctx, network, addr, config, names[0])
	mismatch, isMismatch := errors.AsType[x509.HostnameError](err)
	if !isMismatch {
		return conn, err
	}
	for _, name := range names[1:] {
		if mismatch.Certificate.VerifyHostname(name) == nil {
			return d.openSecured(ctx, network, addr, config, name)
		}
	}
	return nil, err
}

// namesFor lists the names that a server's certificate may have, the likeliest first. A cluster
// or a Sentinel often announces IP addresses, while the certificates have the name in the URL.
func (d dialer) namesFor(addr string) []string {
	own := hostOf(addr)
	if slices.Contains(d.urlAddrs, addr) {
		return []string{own}
	}
	var ofURL []string
	for _, urlAddr := range d.urlAddrs {
		if host := hostOf(urlAddr); !isIP(host) {
			ofURL = append(ofURL, host)
		}
	}
	if isIP(own) {
		return append(ofURL, own)
	}
	return append([]string{own}, ofURL...)
}

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return cmp.Or(host, addr)
}

func isIP(host string) bool {
	return net.ParseIP(host) != nil
}

func (d dialer) openSocket(ctx context.Context, network, addr string) (net.Conn, error) {
	plain := net.Dialer{KeepAliveConfig: keepAlive}
	socket, err := plain.DialContext(ctx, network, addr)
	if err != nil || d.wrap == nil {
		return socket, err
	}
	return d.wrap(socket), nil
}

// openSecured connects to a server whose certificate must have a name.
func (d dialer) openSecured(ctx context.Context, network, addr string, shared *tls.Config, name string) (net.Conn, error) {
	socket, err := d.openSocket(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	config := shared.Clone()
	config.ServerName = name
	secured := tls.Client(socket, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	if raw, ok := socket.(syscall.Conn); ok {
		return inspectable{Conn: secured, socket: raw}, nil
	}
	return secured, nil
}

// An inspectable is a TLS connection that shows its socket. Before go-redis uses an idle
// connection it looks there for a close, which it would otherwise find only by failing a call.
//
// It takes any waiting bytes for a close. That is safe, since Redis sends nothing unasked but
// session tickets, and those are read with the first reply.
type inspectable struct {
	net.Conn
	socket syscall.Conn
}

// SyscallConn implements syscall.Conn.
func (c inspectable) SyscallConn() (syscall.RawConn, error) {
	return c.socket.SyscallConn()
}
