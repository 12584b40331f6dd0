//go:build !linux

package quicksock

import "net"

// Wrap returns c, on this system.
func Wrap(c net.Conn) net.Conn { return c }
