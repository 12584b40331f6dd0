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

// pathStart comes before a key in the path of a request.
const pathStart = "/?user="

// An envoy is a running proxy in front of the subject, and a client of it.
type envoy struct {
	process
	api    process // what it forwards to, if that is not one of its own listeners
	url    string
	client http.Client
}

// startEnvoy starts a proxy that asks the subject about each request, unless limited is false.
func startEnvoy(w workload, at site, limited bool) (*envoy, error) {
	var front, back string
	if err := freePorts(&front, &back); err != nil {
		return nil, err
	}
	if !w.generated {
		return runEnvoy(plainConfig(w, at, limited, front, back), at, front)
	}

	// The generated config has no room for a listener that plays the API, so another Envoy does.
	api, err := runEnvoy(strings.Replace(apiConfig, "PORT", back, 1), at, back)
	if err != nil {
		return nil, err
	}
	config, err := generatedConfig(at, limited, front, back)
	var proxy *envoy
	if err == nil {
		proxy, err = runEnvoy(config, at, front)
	}
	if err != nil {
		api.stop()
		return nil, err
	}
	proxy.api = api.process
	return proxy, nil
}

func (e *envoy) stop() {
	e.process.stop()
	e.api.stop()
}

func runEnvoy(config string, at site, front string) (*envoy, error) {
	path := filepath.Join(at.bin, "envoy-"+front+".yaml")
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
	response, err := e.client.Get(e.url + pathStart + strconv.Itoa(key))
	if err != nil {
		return false
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err == nil && response.StatusCode == http.StatusOK
}
