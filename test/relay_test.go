package test

import (
	"bytes"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A relay passes connections on to a server, which can be changed. Told to drop,
// it hangs up in place of the next reply to a decision.
type relay struct {
	addr   string
	target atomic.Pointer[string]
	drop   atomic.Int64
	delay  atomic.Int64 // of each reply
	// cutAt, if set, ends the next connection that sends this text, just before it.
	cutAt atomic.Pointer[string]

	mu    sync.Mutex
	first []byte // what each connection began with
}

func startRelay(t *testing.T, target string) *relay { return listenAsRelay(t, target, nil) }

func startTLSRelay(t *testing.T, target string, id identity) *relay {
	return listenAsRelay(t, target, id.config(t))
}

func listenAsRelay(t *testing.T, target string, secure *tls.Config) *relay {
	r := &relay{addr: testenv.FreeAddr(t)}
	r.target.Store(&target)
	listener, err := net.Listen("tcp", r.addr)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			if secure != nil {
				client = tls.Server(client, secure)
			}
			go r.pass(client)
		}
	}()
	return r
}

func (r *relay) greetings() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return string(r.first)
}

func (r *relay) pass(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", *r.target.Load())
	if err != nil {
		return
	}
	defer server.Close()
	var deciding atomic.Bool
	go r.passRequests(client, server, &deciding)
	for buffer := make([]byte, 1<<16); ; {
		n, err := server.Read(buffer)
		if err != nil || deciding.Load() && buffer[0] == '*' && r.drop.Swap(0) == 1 {
			return
		}
		time.Sleep(time.Duration(r.delay.Load()))
		_, _ = client.Write(buffer[:n])
	}
}

func (r *relay) passRequests(client, server net.Conn, deciding *atomic.Bool) {
	defer server.Close()
	for buffer, first := make([]byte, 1<<16), true; ; first = false {
		n, err := client.Read(buffer)
		if err != nil {
			return
		}
		if first {
			r.mu.Lock()
			r.first = append(r.first, buffer[:n]...)
			r.mu.Unlock()
		}
		deciding.Store(bytes.Contains(buffer[:n], []byte("{d|")))
		if text := r.cutAt.Load(); text != nil {
			if before, _, found := bytes.Cut(buffer[:n], []byte(*text)); found && r.cutAt.CompareAndSwap(text, nil) {
				_, _ = server.Write(before)
				return
			}
		}
		_, _ = server.Write(buffer[:n])
	}
}
