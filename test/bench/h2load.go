package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/test/internal/load"
)

// saturate keeps 128 requests in flight with h2load, which leaves most of a core to Envoy.
func (e *envoy) saturate(w workload, d time.Duration, dir string) (result load.Result, err error) {
	var urls strings.Builder
	for _, key := range rand.Perm(w.keys) {
		fmt.Fprintf(&urls, "%s%s%d\n", e.url, pathStart, key)
	}
	log := filepath.Join(dir, "h2load.log")
	defer os.Remove(log)
	cmd := exec.Command("h2load", "-i", "-", "-c", "1", "-m", "128", "-D", fmt.Sprint(d.Milliseconds(), "ms"), "--log-file", log)
	cmd.Stdin = strings.NewReader(urls.String())
	if output, err := cmd.CombinedOutput(); err != nil {
		return result, fmt.Errorf("h2load: %w: %s", err, output)
	}
	lines, err := os.ReadFile(log)
	for line := range strings.Lines(string(lines)) {
		// h2load logs each request's start, its status, and the microseconds that it took.
		var start, status, micros int64
		if _, err := fmt.Sscan(line, &start, &status, &micros); err != nil {
			return result, fmt.Errorf("h2load's log: %w", err)
		}
		result.Latencies = append(result.Latencies, time.Duration(micros)*time.Microsecond)
		if status != http.StatusOK {
			result.Failed++
		}
	}
	result.Elapsed = d
	slices.Sort(result.Latencies)
	return result, err
}
