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
		for {
			client, err := listener.Accept()
			if err != nil {
				return // the listener is closed
			}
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
	// Requests pass at once, so the replies bear the whole round trip's delay.
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.Close()
	}()

	const mostChunks = 4096
	onTheWire := make(chan chunk, mostChunks)
	go readChunks(server, delay, onTheWire)
	for c := range onTheWire {
		time.Sleep(time.Until(c.due))
		_, _ = client.Write(c.data)
	}
}

// A chunk is what one read got from the server, and when the client is to have it.
type chunk struct {
	data []byte
	due  time.Time
}

// readChunks reads until the server's connection ends, and then closes the channel.
func readChunks(server net.Conn, delay time.Duration, to chan<- chunk) {
	defer close(to)
	buffer := make([]byte, 1<<16)
	for {
		n, err := server.Read(buffer)
		if err != nil {
			return
		}
		to <- chunk{data: slices.Clone(buffer[:n]), due: time.Now().Add(delay)}
	}
}
