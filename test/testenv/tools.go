// Package testenv starts the real programs that tests run against, on loopback, and has
// the small helpers that tests in several packages share.
//
// Each program gets a free port, so tests can run side by side, and is killed when its test
// ends. A test whose program is not installed is skipped with a notice, or fails under CI=true.
package testenv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"
)

// Root returns the top of the repository.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// FindTool returns the path of a program, from PATH or from where test/install puts it.
func FindTool(name string) (string, error) {
	if path, err := exec.LookPath(name); err == nil {
		return path, nil
	}
	return exec.LookPath(filepath.Join(Root(), ".tools", "bin", name))
}

// Tool is FindTool for a test, which skips without the program, or fails under CI=true.
func Tool(t testing.TB, name string) string {
	t.Helper()
	if path, err := FindTool(name); err == nil {
		return path
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is required under CI=true; test/install gets it", name)
	}
	fmt.Fprintf(os.Stderr, "!!! SKIPPING %s: %s is not installed; test/install gets it\n", t.Name(), name)
	t.SkipNow()
	return ""
}

// Eventually waits for another process to bring something about. Its limit is
// only there to end a test that has failed.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	deadline := time.Now().Add(45 * time.Second)
	for !holds() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// handedOut has the addresses that this process has tried. One that was handed out may look
// free, because its program has not started yet or is being restarted.
var handedOut sync.Map

// firstPort is the lowest that tests listen on.
const firstPort = 10000

// FindFreeAddr returns an unused loopback address. Its port is below the range that
// the system gives to outgoing connections, so it stays free across a restart.
func FindFreeAddr() (string, error) {
	const (
		portCount = 22000
		tries     = 1000
	)
	for range tries {
		addr := "127.0.0.1:" + strconv.Itoa(firstPort+rand.IntN(portCount))
		if claim(addr) {
			return addr, nil
		}
	}
	return "", errors.New("no free port")
}

// claim reports whether an address is free, and keeps it from being handed out again.
func claim(addr string) bool {
	if _, taken := handedOut.LoadOrStore(addr, true); taken {
		return false
	}
	listener, err := net.Listen("tcp", addr)
	return err == nil && listener.Close() == nil
}

// FreeAddr is FindFreeAddr for a test.
func FreeAddr(t testing.TB) string {
	t.Helper()
	addr, err := FindFreeAddr()
	Must(t, err)
	return addr
}

// Port returns the port of an address.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// WriteFile writes a file, and any directories above it, and returns its path.
func WriteFile(t testing.TB, path, text string) string {
	t.Helper()
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// ReadFile returns a file's text.
func ReadFile(t testing.TB, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	Must(t, err)
	return string(data)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
