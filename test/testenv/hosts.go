package testenv

import (
	"bytes"
	"io"
	"net"
	"regexp"
	"strconv"
	"testing"
)

// This file helps to restrict a real server as hosts do.

// LongestCommandOnHosts is the most arguments that ElastiCache Serverless takes in a command.
const LongestCommandOnHosts = 3999

// WatchCommandLengths returns a function that gives the most arguments that a command has had
// since, or 0 if none had more than the slow log keeps.
func (r *Redis) WatchCommandLengths() (longest func() int) {
	// The slow log keeps this many of a command's arguments, and counts the rest.
	const kept = 31
	rest := regexp.MustCompile(`\((\d+) more arguments\)`)
	r.Do("config", "set", "slowlog-max-len", 1_000_000)
	r.Do("config", "set", "slowlog-log-slower-than", 0)
	return func() (most int) {
		for _, match := range rest.FindAllStringSubmatch(r.Do("slowlog", "get", 1_000_000), -1) {
			count, _ := strconv.Atoi(match[1])
			most = max(most, kept+count)
		}
		return most
	}
}

// StartRewritingRelay passes connections on to a server, and replaces a word in what clients send.
func StartRewritingRelay(t testing.TB, target, word, replacement string) (addr string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relayRewriting(client, target, []byte(word), []byte(replacement))
		}
	}()
	return listener.Addr().String()
}

func relayRewriting(client net.Conn, target string, word, replacement []byte) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	go func() { _, _ = io.Copy(client, server) }()

	buffer := make([]byte, 64<<10)
	for {
		n, err := client.Read(buffer)
		if err != nil {
			return
		}
		if _, err := server.Write(bytes.ReplaceAll(buffer[:n], word, replacement)); err != nil {
			return
		}
	}
}
