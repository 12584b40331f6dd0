package main

import (
	"io"
	"net"
	"slices"
	"time"
)

// startFarAway relays connections to a server, and delays each of its replies. As on
// a long wire, one reply does not wait for the delay of another.
func startFarAway(target string, delay time.Duration) (net.Listener, error) {
	listener, err := net.Listen("tcp", loopback("0"))
	if err != nil {
		return nil, err
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relayLate(client, target, delay)
		}
	}()
	return listener, nil
}

func relayLate(client net.Conn, target string, delay time.Duration) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.Close()
	}()

	type piece struct {
		data []byte
		due  time.Time
	}
	onTheWire := make(chan piece, 4096)
	go func() {
		defer close(onTheWire)
		for buffer := make([]byte, 1<<16); ; {
			n, err := server.Read(buffer)
			if err != nil {
				return
			}
			onTheWire <- piece{slices.Clone(buffer[:n]), time.Now().Add(delay)}
		}
	}()
	for p := range onTheWire {
		time.Sleep(time.Until(p.due))
		_, _ = client.Write(p.data)
	}
}
