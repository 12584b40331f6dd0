package quicksock

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// A larger write takes long enough for the scheduler to want to know.
	maxQuickWrite = 64 << 10
	// A reader that has not had to wait for this many reads makes an ordinary one, so
	// that the monitor is awake to share out the processors.
	maxBusyReads = 8
)

// A socket is a TCP or a Unix connection.
type socket interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

type conn struct {
	socket
	raw     syscall.RawConn
	in, out transfer
	// busyReads is under in's lock.
	busyReads int
}

// A transfer is one direction's call in progress. It is kept, so that a call allocates nothing.
type transfer struct {
	sync.Mutex
	buffer []byte
	count  int
	errno  syscall.Errno
	try    func(fd uintptr) (done bool)
}

// Wrap returns a connection that behaves as c does.
func Wrap(c net.Conn) net.Conn {
	s, ok := c.(socket)
	if !ok {
		return c
	}
	raw, err := s.SyscallConn()
	if err != nil {
		return c
	}
	q := &conn{socket: s, raw: raw}
	q.in.try = func(fd uintptr) bool {
		if q.in.call(unix.SYS_READ, fd); q.in.errno == unix.EAGAIN {
			q.busyReads = 0
			return false
		}
		return true
	}
	q.out.try = func(fd uintptr) bool {
		q.out.call(unix.SYS_WRITE, fd)
		return true
	}
	return q
}

func (t *transfer) call(number, fd uintptr) {
	for t.errno = unix.EINTR; t.errno == unix.EINTR; {
		count, _, errno := unix.RawSyscall(number, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)))
		t.count, t.errno = max(int(count), 0), errno
	}
}

func (q *conn) Read(p []byte) (int, error) {
	q.in.Lock()
	defer q.in.Unlock()
	if q.busyReads++; q.busyReads%maxBusyReads == 0 || len(p) == 0 {
		return q.socket.Read(p)
	}
	q.in.buffer = p
	err := q.raw.Read(q.in.try)
	switch q.in.buffer = nil; {
	case err != nil:
		return 0, q.failure("read", errors.Unwrap(err))
	case q.in.errno != 0:
		return 0, q.failure("read", os.NewSyscallError("read", q.in.errno))
	case q.in.count == 0:
		return 0, io.EOF
	}
	return q.in.count, nil
}

func (q *conn) Write(p []byte) (int, error) {
	q.out.Lock()
	defer q.out.Unlock()
	if len(p) == 0 || len(p) > maxQuickWrite {
		return q.socket.Write(p)
	}
	q.out.buffer = p
	err := q.raw.Write(q.out.try)
	switch q.out.buffer = nil; {
	case err != nil:
		return 0, q.failure("write", errors.Unwrap(err))
	case q.out.errno != 0 && q.out.errno != unix.EAGAIN:
		return 0, q.failure("write", os.NewSyscallError("write", q.out.errno))
	case q.out.count == len(p):
		return len(p), nil
	}
	rest, err := q.socket.Write(p[q.out.count:])
	return q.out.count + rest, err
}

// failure words an error as the net package does.
func (q *conn) failure(op string, cause error) error {
	return &net.OpError{Op: op, Net: q.LocalAddr().Network(), Source: q.LocalAddr(), Addr: q.RemoteAddr(), Err: cause}
}

// SyscallConn is how go-redis checks an idle connection, at each use.
func (q *conn) SyscallConn() (syscall.RawConn, error) { return peeker{q.raw}, nil }

type peeker struct{ syscall.RawConn }

// Read calls inspect only if the socket holds something: data, its end or an error.
func (p peeker) Read(inspect func(fd uintptr) bool) error {
	return p.RawConn.Read(func(fd uintptr) bool {
		polled, now := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
		ready, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&polled)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0)
		return ready == 0 && errno == 0 || inspect(fd)
	})
}
