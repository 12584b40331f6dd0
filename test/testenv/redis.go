package testenv

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"
)

// A Redis is a running redis-server and a client of it.
type Redis struct {
	*Process
	Client *goredis.Client
	Addr   string

	t    testing.TB
	dir  string
	args []string
}

// StartRedis starts a server that saves nothing. args are added to its command line.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startRedis(t, nil, args)
}

// startRedis puts first before the usual arguments, where a configuration file must be, and rest after them.
func startRedis(t testing.TB, first, rest []string) *Redis {
	t.Helper()
	r := &Redis{Addr: FreeAddr(t), t: t, dir: t.TempDir()}
	usual := []string{"--bind", "127.0.0.1", "--port", Port(r.Addr), "--save", ""}
	r.args = slices.Concat(first, usual, rest)
	r.Client = goredis.NewClient(&goredis.Options{Addr: r.Addr})
	t.Cleanup(func() { _ = r.Client.Close() })
	r.Restart()
	return r
}

// Restart starts the server again, empty, after Kill.
func (r *Redis) Restart() {
	r.t.Helper()
	cmd := exec.Command(Tool(r.t, "redis-server"), r.args...)
	cmd.Dir = r.dir
	r.Process = Start(r.t, cmd)
	r.AwaitListening(r.t, r.Addr)
}

// URL returns the server's address as --redis-url takes it.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Do runs a command that must succeed, and returns its reply as text.
func (r *Redis) Do(args ...any) string {
	r.t.Helper()
	reply, err := r.Client.Do(r.t.Context(), args...).Result()
	Must(r.t, err)
	return fmt.Sprint(reply)
}

// Calls returns how many times the server has run a command, in scripts too.
func (r *Redis) Calls(command string) (calls int) {
	_, stats, _ := strings.Cut(r.Do("info", "commandstats"), "cmdstat_"+command+":")
	_, _ = fmt.Sscanf(stats, "calls=%d", &calls)
	return calls
}

// StartCluster starts a cluster of masters that share the slots evenly. more gives
// each its further arguments.
func StartCluster(t testing.TB, shards int, more ...func() []string) []*Redis {
	t.Helper()
	const slots = 16384
	nodes := make([]*Redis, shards)
	for i := range nodes {
		bus := Port(FreeAddr(t))
		args := []string{"--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-require-full-coverage", "no"}
		for _, f := range more {
			args = append(args, f()...)
		}
		nodes[i] = StartRedis(t, args...)
		nodes[i].Do("cluster", "addslotsrange", i*slots/shards, (i+1)*slots/shards-1)
		nodes[i].Do("cluster", "set-config-epoch", i+1)
		for _, earlier := range nodes[:i] {
			earlier.Do("cluster", "meet", "127.0.0.1", Port(nodes[i].Addr), bus)
		}
	}
	for _, node := range nodes {
		Eventually(t, "the cluster forms", func() bool {
			info := node.Do("cluster", "info")
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
		})
	}
	return nodes
}

// StartReplica starts a replica of master, and waits until it has caught up.
func StartReplica(t testing.TB, master *Redis) *Redis {
	t.Helper()
	// The master would otherwise wait some seconds for further replicas before it sends its data.
	master.Do("config", "set", "repl-diskless-sync-delay", 0)
	replica := StartRedis(t, "--replicaof", "127.0.0.1", Port(master.Addr))
	Eventually(t, "the replica is in sync", func() bool {
		return strings.Contains(replica.Do("info", "replication"), "master_link_status:up")
	})
	return replica
}

// StartSentinel starts a sentinel that knows master as "main", with a quorum of two.
func StartSentinel(t testing.TB, master *Redis) *Redis {
	t.Helper()
	conf := WriteFile(t, filepath.Join(t.TempDir(), "sentinel.conf"), "sentinel monitor main 127.0.0.1 "+Port(master.Addr)+` 2
sentinel down-after-milliseconds main 1000
sentinel failover-timeout main 3000
`)
	return startRedis(t, []string{conf, "--sentinel"}, nil)
}
