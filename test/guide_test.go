package test

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// startBackend runs the guide's stand-in, and returns its port.
func (g *guideReader) startBackend(t *testing.T) string {
	addr := testenv.FreeAddr(t)
	script := strings.Replace(g.find(t, "(?s)```python\n(.*?)```"), "10001", testenv.Port(addr), 1)
	testenv.Start(t, exec.Command(testenv.Tool(t, "python3"), "-c", script)).AwaitListening(t, addr)
	return testenv.Port(addr)
}

// followStep saves a step's rules, writes Envoy's config, starts Envoy with it, and sends the step's requests.
func (g *guideReader) followStep(t *testing.T, step, backendPort string, redisFlags ...string) proxy {
	g.followRules(t, step, redisFlags...)
	writing, sending, found := strings.Cut(step, "> envoy.yaml\n```")
	if !found {
		t.Fatalf("%s writes no config", titleOf(step))
	}
	g.typeCommands(t, proxy{}, writing+"> envoy.yaml\n```")
	g.envoyConfig = testenv.ReadFile(t, filepath.Join(g.dir, "envoy.yaml"))
	envoy := g.startEnvoy(t, "10001", backendPort)
	g.typeCommands(t, envoy, sending)
	return envoy
}

func TestGuideToPlansStepByStep(t *testing.T) {
	t.Parallel()
	// The page borrows the guide's stand-in and its send.
	guide := newGuideReader(t, "docs/guide.md")
	g := newGuideReader(t, "docs/plans.md")
	g.save(t, guide.find(t, "(?s)(```bash\n.*?```)"))
	equal(t, "the steps", len(g.steps()), 1)
	g.followStep(t, g.steps()[0], guide.startBackend(t))
}

func TestGuideStepByStep(t *testing.T) {
	onEnvoysAndBackends(t, testenv.OldestEnvoy, func(t *testing.T, flags ...string) {
		g := newGuideReader(t, "docs/guide.md")
		backend := g.startBackend(t)
		g.save(t, g.find(t, "(?s)(```bash\n.*?```)"))
		equal(t, "the steps", len(g.steps()), 2)
		var envoy proxy
		for _, step := range g.steps() {
			envoy = g.followStep(t, step, backend, flags...)
		}

		equal(t, "what the page's descriptor has left", g.left(t, g.find(t, `This was yours:\s+(\S+)`)), 0)
		nearly(t, "the wait for a search", envoy.get("/search").header.Get("retry-after"), 20*60)
		now := time.Now().In(g.zone)
		midnight := time.Date(now.Year(), now.Month(), now.Day()+1, 0, 0, 0, 0, g.zone)
		denial := envoy.get("/reports", "x-consumer", "alice")
		nearly(t, "the wait for a report", denial.header.Get("retry-after"), int(midnight.Sub(now).Seconds())+1)

		g.tollgate.stop()
		equal(t, "the status without Tollgate", envoy.get("/search").status, http.StatusInternalServerError)
		g.serve(t, flags...)
		equal(t, "the reports left after a restart", g.left(t, "route=reports,consumer=bob"), 1)
	})
}
