package main

import (
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/test/internal/load"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// The filter has Envoy's default timeout of 20 ms, and turns a miss into a 500.
const filter = `{name: ratelimit, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit,
  domain: bench, failure_mode_deny: true,
  rate_limit_service: {transport_api_version: V3, grpc_service: {envoy_grpc: {cluster_name: service}}}}}`

// An envoy is a running proxy in front of the subject, and a client of it.
type envoy struct {
	process
	url    string
	client http.Client
}

// startEnvoy starts a proxy that asks the subject about each request, unless limited is false.
func startEnvoy(w workload, at site, limited bool) (*envoy, error) {
	var front, back string
	if err := freePorts(&front, &back); err != nil {
		return nil, err
	}
	const rateLimits = "[{actions: [{request_headers: {header_name: ':path', descriptor_key: a}}]}]"
	config := testenv.EnvoyConfig(filter, rateLimits, "service", "")
	if !limited {
		config = strings.Replace(config, filter+", ", "", 1)
	} else if w.rate == 0 {
		// A saturated Envoy can miss its own timeout.
		config = strings.Replace(config, "domain: bench,", "domain: bench, timeout: 5s,", 1)
	}
	config = strings.NewReplacer("10000", front, "10001", back, "8081", at.grpc).Replace(config)
	path := filepath.Join(at.bin, "envoy.yaml")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return nil, err
	}
	binary, err := testenv.FindTool("envoy")
	if err != nil {
		return nil, err
	}
	p, err := start(exec.Command(binary, "-c", path, "--concurrency", "1", "--disable-hot-restart", "-l", "error"), front)
	return &envoy{
		process: p,
		url:     "http://" + loopback(front),
		client:  http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 256}},
	}, err
}

// send makes requests on a schedule, whether or not the earlier ones are answered.
func (e *envoy) send(w workload, d time.Duration) (result load.Result) {
	var mu sync.Mutex
	var requests sync.WaitGroup
	start := time.Now()
	for i := range int(d.Seconds() * float64(w.rate)) {
		due := start.Add(time.Duration(i) * time.Second / time.Duration(w.rate))
		time.Sleep(time.Until(due))
		requests.Go(func() {
			sent := time.Now()
			ok := e.get(rand.IntN(w.keys))
			mu.Lock()
			defer mu.Unlock()
			result.Latencies = append(result.Latencies, time.Since(sent))
			if !ok {
				result.Failed++
			}
		})
	}
	requests.Wait()
	result.Elapsed = time.Since(start)
	slices.Sort(result.Latencies)
	return result
}

func (e *envoy) get(key int) bool {
	response, err := e.client.Get(e.url + "/" + strconv.Itoa(key))
	if err != nil {
		return false
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err == nil && response.StatusCode == http.StatusOK
}
