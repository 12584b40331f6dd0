package server

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A liveLog can be read while it is written.
type liveLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *liveLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *liveLog) await(t *testing.T, want string) {
	t.Helper()
	testenv.Eventually(t, "the log says "+want, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return strings.Contains(l.text.String(), want)
	})
}

func TestPolicyLastsOnlyInARedisThatKeepsIt(t *testing.T) {
	t.Parallel()
	with := func(args ...string) func(*testing.T) string {
		return func(t *testing.T) string { return testenv.StartRedis(t, args...).Addr }
	}
	const forgets, evicts, silent = "does not persist", "can evict", "cannot tell"
	for name, c := range map[string]struct {
		start   func(*testing.T) string
		warning string
		lasts   bool
	}{
		"no persistence": {with(), forgets, false},
		"snapshots":      {with("--save", "3600 1"), "", true},
		"append-only":    {with("--appendonly", "yes"), "", true},
		"eviction":       {with("--appendonly", "yes", "--maxmemory-policy", "allkeys-lru"), evicts, false},
		"no CONFIG":      {with("--rename-command", "config", ""), silent, true},
		"cluster":        {func(t *testing.T) string { return testenv.StartCluster(t, 2)[0].Addr }, forgets, false},
		"twemproxy": {func(t *testing.T) string {
			return testenv.StartTwemproxy(t, []*testenv.Redis{testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lru")}, false)
		}, evicts, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			log, url := new(liveLog), "redis://"+c.start(t)
			w := startWatched(t, watchedRules, log, func(s *config.Settings) { s.Redis.URL = url })
			if log.await(t, c.warning); c.warning == "" {
				testenv.Must(t, w.stores.durability.CheckPolicy(t.Context()))
			}
			expectText(t, w.get("overview"), fmt.Sprint(`"policy_lasts":`, c.lasts))
		})
	}
}

func TestHistoryThatCanBeEvictedIsWarnedOfBehindAProxy(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t, "--maxmemory", "50mb", "--maxmemory-policy", "allkeys-lru")
	log, url := new(liveLog), "redis://"+testenv.StartTwemproxy(t, []*testenv.Redis{redis}, true)
	const rules = "domain: d\nplans: {p: [{name: n, unlimited: true}]}\ndescriptors: [{key: k, plan: {by: k, history: true}}]"
	startWatched(t, rules, log, func(s *config.Settings) { s.Redis.URL = url })
	log.await(t, "can evict usage history")
}
