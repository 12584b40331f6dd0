package quicksock

import (
	"net"
	"syscall"
	"testing"

	"golang.org/x/net/nettest"
)

func pair(network string) (near, far net.Conn, stop func(), err error) {
	plain, err := nettest.NewLocalListener(network)
	if err != nil {
		return nil, nil, nil, err
	}
	defer plain.Close()
	if near, err = net.Dial(network, plain.Addr().String()); err != nil {
		return nil, nil, nil, err
	}
	far, err = Listener(plain).Accept()
	return Wrap(near), far, func() { _, _ = near.Close(), far.Close() }, err
}

func TestItBehavesAsAConnection(t *testing.T) {
	for _, network := range []string{"tcp4", "unix"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) { return pair(network) })
		})
	}
}

func TestAWriteLargerThanTheSocketsRoomArrivesWhole(t *testing.T) {
	near, far, stop, err := pair("unix")
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	const writes, size = 100, 50_001
	go func() {
		block := make([]byte, size)
		for n := range writes {
			for i := range block {
				block[i] = byte((n*size + i) % 251)
			}
			_, _ = near.Write(block)
		}
		_ = near.Close()
	}()
	total, block := 0, make([]byte, 1000)
	for err == nil {
		var n int
		n, err = far.Read(block)
		for i, b := range block[:n] {
			if b != byte((total+i)%251) {
				t.Fatalf("byte %d is wrong", total+i)
			}
		}
		total += n
	}
	if total != writes*size {
		t.Errorf("%d bytes arrived, and then: %v", total, err)
	}
}

// go-redis finds out this way that an idle connection has been closed.
func TestAHangUpShowsToWhoeverInspectsTheSocket(t *testing.T) {
	near, far, stop, err := pair("unix")
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	_ = far.Close()
	inspectable, ok := near.(syscall.Conn)
	if !ok {
		t.Fatal("it cannot be inspected")
	}
	raw, err := inspectable.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	inspected := false
	if err := raw.Read(func(uintptr) bool { inspected = true; return true }); err != nil || !inspected {
		t.Errorf("inspected: %v, %v", inspected, err)
	}
}
