//go:build !linux

package framed

import "net"

// limitRetransmission has no socket option to set on this system.
func limitRetransmission(net.Conn) {}
