package testenv

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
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
	return startRedis(t, FreeAddr(t), nil, args)
}

// startRedis puts first before the usual arguments, where a configuration file must be, and rest after them.
func startRedis(t testing.TB, addr string, first, rest []string) *Redis {
	t.Helper()
	r := &Redis{Addr: addr, t: t, dir: t.TempDir()}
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
	cmd := exec.Command(redisProgram(r.t), r.args...)
	cmd.Dir = r.dir
	r.Process = Start(r.t, cmd)
	r.AwaitListening(r.t, r.Addr)
}

// redisProgram returns the path of the server that tests run on: TEST_REDIS, or else redis-server.
func redisProgram(t testing.TB) string {
	t.Helper()
	chosen := os.Getenv("TEST_REDIS")
	if chosen == "" {
		return Tool(t, "redis-server")
	}
	// A server that was asked for and is missing must not pass as tests that are skipped.
	path, err := exec.LookPath(chosen)
	Must(t, err)
	return path
}

// isRedis6 reports whether the tests run on Redis 6, which refuses to start with newer settings.
func isRedis6(t testing.TB) bool {
	t.Helper()
	version, err := exec.Command(redisProgram(t), "--version").Output()
	Must(t, err)
	return strings.Contains(string(version), " v=6.")
}

// StartRedisWithDebug starts a server that allows the DEBUG command.
func StartRedisWithDebug(t testing.TB) *Redis {
	t.Helper()
	if isRedis6(t) {
		return StartRedis(t)
	}
	return StartRedis(t, "--enable-debug-command", "yes")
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

// busPort finds the port on which a node talks to the others. With TLS it follows the TLS port.
var busPort = regexp.MustCompile(`@(\d+)`)

// StartCluster starts a cluster of masters that share the slots evenly. more gives
// each its further arguments.
func StartCluster(t testing.TB, shards int, more ...func() []string) []*Redis {
	t.Helper()
	const slots = 16384
	nodes := make([]*Redis, shards)
	for i := range nodes {
		args := []string{"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no"}
		if !isRedis6(t) {
			args = append(args, "--cluster-port", Port(FreeAddr(t)))
		}
		for _, f := range more {
			args = append(args, f()...)
		}
		nodes[i] = startRedis(t, freeNodeAddr(t), nil, args)
		// Redis 6.2 has no ADDSLOTSRANGE.
		addSlots := []any{"cluster", "addslots"}
		for slot := i * slots / shards; slot < (i+1)*slots/shards; slot++ {
			addSlots = append(addSlots, slot)
		}
		nodes[i].Do(addSlots...)
		nodes[i].Do("cluster", "set-config-epoch", i+1)
		bus := busPort.FindStringSubmatch(nodes[i].Do("cluster", "nodes"))[1]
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

// freeNodeAddr returns an address for a cluster's node. Nodes talk to each other on a port
// 10,000 above their own, which Redis 6.2 cannot change, so that one must be free too.
func freeNodeAddr(t testing.TB) string {
	t.Helper()
	const busOffset = 10000
	for {
		bus := FreeAddr(t)
		port, err := strconv.Atoi(Port(bus))
		Must(t, err)
		if port-busOffset < firstPort {
			continue
		}
		addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(port-busOffset))
		if claim(addr) {
			return addr
		}
	}
}

// StartClusterReplica adds a replica of master to a cluster, and waits until all of its nodes know of it.
func StartClusterReplica(t testing.TB, master *Redis, nodes []*Redis) *Redis {
	t.Helper()
	master.Do("config", "set", "repl-diskless-sync-delay", 0)
	replica := startRedis(t, freeNodeAddr(t), nil, []string{"--cluster-enabled", "yes"})
	for _, node := range nodes {
		node.Do("cluster", "meet", "127.0.0.1", Port(replica.Addr))
	}
	masterID := master.Do("cluster", "myid")
	Eventually(t, "the replica knows its master", func() bool {
		return replica.Client.ClusterReplicate(t.Context(), masterID).Err() == nil
	})
	Eventually(t, "the replica is in sync, and known", func() bool {
		lacksReplica := func(node *Redis) bool { return !strings.Contains(node.Do("cluster", "nodes"), "slave "+masterID) }
		return strings.Contains(replica.Do("info", "replication"), "master_link_status:up") && !slices.ContainsFunc(nodes, lacksReplica)
	})
	return replica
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
	return startRedis(t, FreeAddr(t), []string{conf, "--sentinel"}, nil)
}
