package testenv

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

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
	cmd.Stdout = output
	cmd.Stderr = output
	Must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			const shownBytes = 4000 // of the end
			output := p.Output()
			t.Logf("output of %s:\n%s", filepath.Base(cmd.Path), output[max(len(output)-shownBytes, 0):])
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
