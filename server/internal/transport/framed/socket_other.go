//go:build !linux

package framed

import "net"

// LimitRetransmission has no socket option to set on this system.
func LimitRetransmission(net.Conn) {}
