package testenv

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// StartServers starts several servers that know nothing of each other.
func StartServers(t testing.TB, count int) (servers []*Redis) {
	t.Helper()
	for range count {
		servers = append(servers, StartRedis(t))
	}
	return servers
}

// StartTwemproxy returns the address of a twemproxy over some servers. Its default hash
// puts keys that differ only at their end on one server.
func StartTwemproxy(t testing.TB, servers []*Redis, hashTags bool) string {
	t.Helper()
	addr := FreeAddr(t)
	config := "pool:\n  listen: " + addr + "\n  redis: true\n"
	if hashTags {
		config += "  hash_tag: \"{}\"\n"
	}
	config += "  servers:\n"
	for _, server := range servers {
		config += "    - " + server.Addr + ":1\n"
	}
	path := WriteFile(t, filepath.Join(t.TempDir(), "twemproxy.yaml"), config)
	// It always serves statistics as well, so those get a free port on loopback.
	process := Start(t, exec.Command(Tool(t, "nutcracker"), "-c", path, "-a", "127.0.0.1", "-s", Port(FreeAddr(t))))
	process.AwaitListening(t, addr)
	return addr
}

// StartEnvoyRedisProxy returns the address of Envoy's redis_proxy filter over some
// servers, which it takes for the nodes of a cluster if told to.
func StartEnvoyRedisProxy(t testing.TB, servers []*Redis, cluster bool) string {
	t.Helper()
	addr := FreeAddr(t)
	var endpoints []string
	for _, server := range servers {
		endpoints = append(endpoints, envoyEndpoint(Port(server.Addr)))
	}
	kind := "lb_policy: MAGLEV"
	if cluster {
		kind = `lb_policy: CLUSTER_PROVIDED, cluster_type: {name: envoy.clusters.redis, ` +
			`typed_config: {"@type": type.googleapis.com/envoy.extensions.clusters.redis.v3.RedisClusterConfig}}`
	}
	path := WriteFile(t, filepath.Join(t.TempDir(), "envoy.yaml"), fmt.Sprintf(`{static_resources: {
  listeners: [{%s, filter_chains: [{filters: [{name: redis, typed_config: {
    "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy,
    stat_prefix: redis, settings: {op_timeout: 20s}, prefix_routes: {catch_all_route: {cluster: redis}}}}]}]}],
  clusters: [{name: redis, %s, load_assignment: {cluster_name: redis, endpoints: [{lb_endpoints: [%s]}]}}]}}`,
		envoyAddress(Port(addr)), kind, strings.Join(endpoints, ", ")))
	process := Start(t, exec.Command(Tool(t, "envoy"), "-c", path, "--concurrency", "1", "--disable-hot-restart"))
	Eventually(t, "Envoy starts", func() bool { return process.Exited() || strings.Contains(process.Output(), "starting workers") })
	process.AwaitListening(t, addr)
	return addr
}
