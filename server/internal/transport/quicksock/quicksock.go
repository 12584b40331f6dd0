// Package quicksock reads and writes sockets without telling Go's scheduler.
//
// A socket's system calls never block, yet Go treats each as if it might: in a process
// that was idle, it wakes the runtime's monitor thread, which then polls every 20 µs.
// A service that waits for Redis is idle thousands of times a second, and would spend
// a sixth of its CPU on that. Waiting for a socket is still left to the scheduler.
//
// Deadlines and errors are those of package net. The price is that a goroutine keeps its
// processor during each system call, so large writes and some reads are still made in the
// ordinary way. On systems other than Linux the package changes nothing.
package quicksock

import "net"

// Listener returns a listener whose connections are wrapped.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	// After an error c is nil, which Wrap returns as it is.
	return Wrap(c), err
}
