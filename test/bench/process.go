package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A process is a server that has been started. The zero process is none, and uses no CPU.
type process struct{ *exec.Cmd }

// start returns once the server accepts connections on a port. After an error, nothing is left running.
func start(cmd *exec.Cmd, port string) (process, error) {
	var output bytes.Buffer
	cmd.Stdout = &output
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		return process{}, err
	}
	p := process{cmd}
	if err := awaitPort(port); err != nil {
		p.stop()
		return process{}, fmt.Errorf("%s: %w: %.2000s", cmd.Path, err, &output)
	}
	return p, nil
}

func awaitPort(port string) error {
	deadline := time.Now().Add(30 * time.Second)
	for {
		conn, err := net.Dial("tcp", loopback(port))
		if err == nil {
			return conn.Close()
		}
		if time.Now().After(deadline) {
			return err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (p process) stop() {
	if p.Cmd != nil {
		_ = p.Process.Kill()
		_ = p.Wait()
	}
}

// cpu returns the time that the process's threads have run, to the nanosecond.
func (p process) cpu() (total time.Duration) {
	if p.Cmd == nil {
		return 0
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid))
	for _, thread := range threads {
		// The file's first number is the nanoseconds spent on a CPU. A thread that has just ended counts as none.
		var ran int64
		text, _ := os.ReadFile(thread)
		_, _ = fmt.Sscan(string(text), &ran)
		total += time.Duration(ran)
	}
	return total
}

// peakMegabytes returns the most memory that the process has had resident.
func (p process) peakMegabytes() float64 {
	var kilobytes float64
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, _ = fmt.Sscan(peak, &kilobytes)
	return kilobytes * 1024 / 1e6
}

func freePorts(ports ...*string) (err error) {
	for _, port := range ports {
		addr, findErr := testenv.FindFreeAddr()
		*port = testenv.Port(addr)
		err = errors.Join(err, findErr)
	}
	return err
}
