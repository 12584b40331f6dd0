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

// A conn is a socket whose Read and Write make raw system calls. They make them through raw, which
// still keeps the descriptor open, heeds deadlines, and waits until the socket is ready.
type conn struct {
	socket
	raw     syscall.RawConn
	in, out transfer
	// busyReads counts the reads since one had to wait. It is under in's lock.
	busyReads int
}

// A transfer is one direction's system call in progress. A closure over its arguments and results
// would be allocated for each call, so they are kept here, and the lock lets one call use them
// at a time.
type transfer struct {
	sync.Mutex
	buffer []byte        // never empty during a call, and nil between calls
	count  int           // the bytes that were moved
	errno  syscall.Errno // 0 if the call succeeded
	// try makes the call. If it reports false, it is tried again once the socket is ready.
	try func(fd uintptr) (done bool)
}

// Wrap returns a connection that behaves as c does. That is c itself unless c is a TCP or a Unix
// connection, so TLS must be added after Wrap.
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
	q.in.try = q.tryRead
	q.out.try = q.tryWrite
	return q
}

func (q *conn) tryRead(fd uintptr) (done bool) {
	q.in.call(unix.SYS_READ, fd)
	if q.in.errno == unix.EAGAIN {
		q.busyReads = 0
		return false
	}
	return true
}

// tryWrite never waits. Write leaves whatever did not fit to the ordinary way.
func (q *conn) tryWrite(fd uintptr) (done bool) {
	q.out.call(unix.SYS_WRITE, fd)
	return true
}

// call reads into the buffer or writes from it, and does so again if a signal interrupts it.
func (t *transfer) call(number, fd uintptr) {
	for {
		count, _, errno := unix.RawSyscall(number, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)))
		t.count = max(int(count), 0) // a call that fails returns -1
		t.errno = errno
		if errno != unix.EINTR {
			return
		}
	}
}

func (q *conn) Read(p []byte) (int, error) {
	q.in.Lock()
	defer q.in.Unlock()
	q.busyReads++
	if q.busyReads%maxBusyReads == 0 || len(p) == 0 {
		return q.socket.Read(p)
	}

	q.in.buffer = p
	err := q.raw.Read(q.in.try)
	q.in.buffer = nil // a reader must not keep its caller's buffer

	switch {
	case err != nil:
		// A deadline has passed or the socket is closed. The error calls that a raw read.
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
	q.out.buffer = nil

	switch {
	case err != nil:
		return 0, q.failure("write", errors.Unwrap(err))
	case q.out.errno != 0 && q.out.errno != unix.EAGAIN:
		return 0, q.failure("write", os.NewSyscallError("write", q.out.errno))
	case q.out.count == len(p):
		return len(p), nil
	}
	// The socket is full. The rest must wait anyway, so nothing is lost by telling the scheduler.
	rest, err := q.socket.Write(p[q.out.count:])
	return q.out.count + rest, err
}

// failure words an error as the net package does.
func (q *conn) failure(op string, cause error) error {
	return &net.OpError{
		Op:     op,
		Net:    q.LocalAddr().Network(),
		Source: q.LocalAddr(),
		Addr:   q.RemoteAddr(),
		Err:    cause,
	}
}

// SyscallConn is how go-redis checks an idle connection, at each use.
func (q *conn) SyscallConn() (syscall.RawConn, error) { return peeker{q.raw}, nil }

// A peeker spares that check its ordinary system call, in the usual case that there is nothing to find.
type peeker struct{ syscall.RawConn }

// Read calls inspect only if the socket holds something: data, its end or an error.
func (p peeker) Read(inspect func(fd uintptr) bool) error {
	return p.RawConn.Read(func(fd uintptr) bool {
		polled := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
		var noWait unix.Timespec
		ready, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
			uintptr(unsafe.Pointer(&polled)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
		if ready == 0 && errno == 0 {
			return true
		}
		return inspect(fd)
	})
}
