// Package testenv starts the real programs that tests run against, on loopback.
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
	"syscall"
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
	for deadline := time.Now().Add(45 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

var handedOut sync.Map

// FindFreeAddr returns an unused loopback address. Its port is below the range that
// the system gives to outgoing connections, so it stays free across a restart.
func FindFreeAddr() (string, error) {
	for range 1000 {
		addr := "127.0.0.1:" + strconv.Itoa(10000+rand.IntN(22000))
		if _, taken := handedOut.LoadOrStore(addr, true); taken {
			continue
		}
		if listener, err := net.Listen("tcp", addr); err == nil {
			return addr, listener.Close()
		}
	}
	return "", errors.New("no free port")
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

// A Process is a child that ends with its test.
type Process struct {
	Cmd    *exec.Cmd
	exited chan struct{}
	output string // a file, because a pipe would lag behind the process's answers
}

// Start runs a command, and shows its output if the test fails.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	output, err := os.Create(filepath.Join(t.TempDir(), "output"))
	Must(t, err)
	defer output.Close()
	p := &Process{Cmd: cmd, exited: make(chan struct{}), output: output.Name()}
	cmd.Stdout, cmd.Stderr = output, output
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if output := p.Output(); t.Failed() {
			t.Logf("output of %s:\n%s", filepath.Base(cmd.Path), output[max(len(output)-4000, 0):])
		}
	})
	return p
}

// Output returns all that the process has printed.
func (p *Process) Output() string {
	output, _ := os.ReadFile(p.output)
	return string(output)
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.Cmd.Process.Signal(signal) }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	<-p.exited
	return p.Cmd.ProcessState.ExitCode()
}

// Kill ends the process with no chance to tidy up.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// AwaitListening waits until the process accepts connections at addr.
func (p *Process) AwaitListening(t testing.TB, addr string) {
	t.Helper()
	Eventually(t, filepath.Base(p.Cmd.Path)+" listens", func() bool {
		if p.Exited() {
			t.Fatalf("%s exited", p.Cmd.Path)
		}
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
}
