package test

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	xdsserver "github.com/envoyproxy/go-control-plane/pkg/server/v3"
	xdsv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A controlPlane is a go-control-plane server with one node's snapshot.
type controlPlane struct {
	*grpc.Server
	t     *testing.T
	node  string
	cache cache.SnapshotCache

	mu       sync.Mutex
	last     *discoveryv3.DiscoveryRequest
	refusals []time.Time
}

func startControlPlane(t *testing.T, addr, node string, options ...grpc.ServerOption) *controlPlane {
	c := &controlPlane{Server: grpc.NewServer(options...), t: t, node: node, cache: cache.NewSnapshotCache(false, cache.IDHash{}, nil)}
	discoveryv3.RegisterAggregatedDiscoveryServiceServer(c.Server, xdsserver.NewServer(t.Context(), c.cache, xdsserver.CallbackFuncs{
		StreamRequestFunc: func(_ int64, request *discoveryv3.DiscoveryRequest) error {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.last = request
			if request.GetErrorDetail() != nil {
				c.refusals = append(c.refusals, time.Now())
			}
			return nil
		},
	}))
	// A process that another test is starting may hold a copy of the port's last listener for a moment.
	var listener net.Listener
	testenv.Eventually(t, "the port is free", func() bool {
		var err error
		listener, err = net.Listen("tcp", addr)
		return err == nil
	})
	go func() { _ = c.Serve(listener) }()
	t.Cleanup(c.Stop)
	return c
}

// offer sets the snapshot, and returns the client's reply to it.
func (c *controlPlane) offer(version string, domains ...string) (reply *discoveryv3.DiscoveryRequest) {
	var resources []types.Resource
	for _, text := range domains {
		domain := new(xdsv3.RateLimitConfig)
		testenv.Must(c.t, protojson.Unmarshal([]byte(text), domain))
		resources = append(resources, domain)
	}
	snapshot, err := cache.NewSnapshot(version, map[resource.Type][]types.Resource{resource.RateLimitConfigType: resources})
	testenv.Must(c.t, err)
	testenv.Must(c.t, c.cache.SetSnapshot(c.t.Context(), c.node, snapshot))
	testenv.Eventually(c.t, "version "+version+" is answered", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		reply = c.last
		return reply.GetVersionInfo() == version || reply.GetErrorDetail() != nil && strings.HasPrefix(version, "bad")
	})
	return reply
}

func xdsRule(limit int, unit string) string {
	return fmt.Sprintf(`{"name": "n", "domain": "d", "descriptors": [{"key": "k", "value": "null", "metadata": {"a": ["no", 1.5, true, null, {}]},
		"rate_limit": {"unit": %q, "requests_per_unit": %d}}]}`, unit, limit)
}

func TestServeTakesRulesFromXDS(t *testing.T) {
	t.Parallel()
	addr := testenv.FreeAddr(t)
	s := serve(t, "", "--xds-addr", addr, "--xds-node-id", "me", "--xds-node-metadata", "zone=a")
	_, err := s.try(testenv.Call("d", "k=null"))
	contains(t, fmt.Sprint(err), "no rules are loaded yet")
	equal(t, "readiness before any rules", get(t, "http://"+s.http+"/healthcheck").status, 503)

	plane := startControlPlane(t, addr, "me")
	contains(t, plane.offer("1", xdsRule(2, "YEAR")).GetNode().String(), "zone")
	equal(t, "the metadata", fmt.Sprintf("%#v", s.call("k=null").GetDynamicMetadata().AsMap()["metadata"]),
		`map[string]interface {}{"a":[]interface {}{"no", 1.5, true, interface {}(nil), map[string]interface {}{}}}`)

	nack := plane.offer("bad", xdsRule(9, "UNKNOWN"))
	equal(t, "the refusal", nack.GetVersionInfo()+" "+nack.GetErrorDetail().GetMessage(), `1 xDS resource "n": a rate limit needs "unit"`)
	equal(t, "the calls admitted by the last good rules", s.count(5, "k=null"), 1)

	plane.Stop()
	equal(t, "the calls admitted with the server away", s.count(1, "k=null"), 0)
	plane = startControlPlane(t, addr, "me")
	plane.offer("1", xdsRule(5, "YEAR"))
	equal(t, "the calls admitted when it is back with the same version", s.count(5, "k=null"), 3)
	plane.offer("2")
	equal(t, "the calls admitted with no rules", s.count(5, "k=null"), 5)
}

func TestARefusedSnapshotIsLoggedOnceAndRefusedSlowly(t *testing.T) {
	t.Parallel()
	addr := testenv.FreeAddr(t)
	plane := startControlPlane(t, addr, "default")
	s := serve(t, "", "--xds-addr", addr)
	other := `{"name": "other", "domain": "other"}`
	plane.offer("bad", xdsRule(9, "UNKNOWN"), other)
	var spread time.Duration
	testenv.Eventually(t, "five refusals", func() bool {
		plane.mu.Lock()
		defer plane.mu.Unlock()
		if len(plane.refusals) >= 5 {
			spread = plane.refusals[4].Sub(plane.refusals[0])
		}
		return spread > 0
	})
	if least := (50 + 100 + 200 + 400) * time.Millisecond; spread < least {
		t.Errorf("five refusals came in %s, less than the waits of %s", spread, least)
	}
	equal(t, "the failures counted", s.metric("tollgate_reloads_total", `result="failure"`), 1)

	plane.offer("bad", xdsRule(8, "UNKNOWN"))
	s.await(2, "tollgate_reloads_total", `result="failure"`)
	plane.offer("2", xdsRule(2, "YEAR"))
	equal(t, "the calls admitted by the correction", s.count(5, "k=null"), 2)
	s.stop()
	equal(t, "the refusals logged", strings.Count(s.Output(), "the new rules are refused"), 2)
}

// This maps the statistics that the test reads as Envoy Gateway's mapper does.
const gatewayMapper = `mappings:
- match: 'ratelimit\.service\.rate_limit\.([^.]*)\.([^.]*)\.([^.]*)(\..*)?\.(over_limit|total_hits)'
  match_type: regex
  name: ratelimit_service_rate_limit_${5}
  timer_type: histogram
  labels: {domain: $1, key1: $2, key2: $3}
- {match: "ratelimit_server.*.response_time", name: ratelimit_service_response_time_seconds, timer_type: histogram, labels: {grpc_method: $1}}
- {match: "ratelimit_server.*.total_requests", name: ratelimit_service_total_requests, match_metric_type: counter, labels: {grpc_method: $1}}
`

func TestUnderEnvoyGateway(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	const domain, route = "default/eg/http", "httproute/default/api/rule/0/match/0/*"
	certs, xdsAddr, prometheus := t.TempDir(), testenv.FreeAddr(t), testenv.FreeAddr(t)
	id, mapper := newIdentity(t, certs, "envoy-ratelimit"), testenv.WriteFile(t, filepath.Join(t.TempDir(), "conf.yaml"), gatewayMapper)
	s := dropIn(t,
		"RUNTIME_ROOT=/data", "RUNTIME_SUBDIRECTORY=ratelimit", "RUNTIME_IGNOREDOTFILES=true", "RUNTIME_WATCH_ROOT=false",
		"LOG_LEVEL=info", "USE_STATSD=false", "FORCE_START_WITHOUT_INITIAL_CONFIG=true",
		"CONFIG_TYPE=GRPC_XDS_SOTW", "CONFIG_GRPC_XDS_SERVER_URL="+xdsAddr, "CONFIG_GRPC_XDS_NODE_ID=envoy-ratelimit",
		"CONFIG_GRPC_XDS_SERVER_USE_TLS=true", "CONFIG_GRPC_XDS_CLIENT_TLS_CERT="+id.cert, "CONFIG_GRPC_XDS_CLIENT_TLS_KEY="+id.key,
		"CONFIG_GRPC_XDS_SERVER_TLS_CACERT="+id.ca,
		"GRPC_SERVER_USE_TLS=true", "GRPC_SERVER_TLS_CERT="+id.cert, "GRPC_SERVER_TLS_KEY="+id.key, "GRPC_SERVER_TLS_CA_CERT="+id.ca,
		"REDIS_SOCKET_TYPE=tcp", "REDIS_URL="+testenv.StartRedis(t).Addr,
		"USE_PROMETHEUS=true", "PROMETHEUS_ADDR="+prometheus, "PROMETHEUS_MAPPER_YAML="+mapper,
		"TMPDIR=/absent", "HOME=/absent").start()
	equal(t, "health with no rules", get(t, "http://"+s.http+"/healthcheck").status, 200)

	serverTLS := id.config(t)
	serverTLS.MinVersion = tls.VersionTLS13
	startControlPlane(t, xdsAddr, "envoy-ratelimit", grpc.Creds(credentials.NewTLS(serverTLS))).offer("1",
		`{"name": "`+domain+`", "domain": "`+domain+`", "descriptors": [{"key": "`+route+`", "value": "`+route+`", "descriptors": [
			{"key": "rule-0-match-0", "rate_limit": {"unit": "YEAR", "requests_per_unit": 3}},
			{"key": "masked_remote_address", "value": "0.0.0.0/0", "rate_limit": {"unit": "YEAR", "requests_per_unit": 9}}]}]}`)
	routeAction := `{generic_key: {descriptor_key: "` + route + `", descriptor_value: "` + route + `"}}`
	envoy := startEnvoy(t, testenv.EnvoyConfig(
		`{name: ratelimit, typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit, domain: `+domain+`,
  timeout: 20s, enable_x_ratelimit_headers: DRAFT_VERSION_03, disable_x_envoy_ratelimited_header: true,
  rate_limit_service: {transport_api_version: V3, grpc_service: {envoy_grpc: {cluster_name: ratelimit_cluster}}}}}`,
		`[{actions: [`+routeAction+`, {request_headers: {header_name: x-user, descriptor_key: rule-0-match-0}}]},
  {actions: [`+routeAction+`, {generic_key: {descriptor_key: masked_remote_address, descriptor_value: ANYWHERE}}]}]`,
		"ratelimit_cluster",
		`transport_socket: {name: tls, typed_config: {"@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext,
  common_tls_context: {tls_params: {tls_maximum_protocol_version: TLSv1_3}, validation_context: {trusted_ca: {filename: CERTS/ca.crt}},
  tls_certificates: [{certificate_chain: {filename: CERTS/tls.crt}, private_key: {filename: CERTS/tls.key}}]}}},`,
	), s, "CERTS", certs, "ANYWHERE", "0.0.0.0/0")

	for _, want := range []string{"200 2", "200 1", "200 0", "429 0"} {
		r := envoy.get("/", "x-user", "alice")
		equal(t, "the answer", fmt.Sprint(r.status, " ", r.header.Get("x-ratelimit-remaining")), want)
		equal(t, "the limit header", r.header.Get("x-ratelimit-limit"), "3, 3;w=31536000, 9;w=31536000")
	}
	labels := `{domain="` + domain + `",key1="` + route + "_" + route + `",key2=`
	contains(t, get(t, "http://"+prometheus+"/metrics").body,
		"ratelimit_service_rate_limit_over_limit"+labels+`"rule-0-match-0"} 1`,
		"ratelimit_service_rate_limit_total_hits"+labels+`"masked_remote_address_0_0_0_0/0"} 4`,
		`ratelimit_service_total_requests{grpc_method="ShouldRateLimit"} 4`, "ratelimit_service_response_time_seconds_bucket")
	equal(t, "whether the mapper was refused", strings.Contains(s.Output(), "cannot load the Prometheus mapper"), false)
	contains(t, get(t, "http://"+s.admin+"/rlconfig").body, "rule-0-match-0: unit=YEAR requests_per_unit=3")

	// Root may write anywhere, so look at what the process has open instead.
	logs, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", s.Cmd.Process.Pid))
	open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.Cmd.Process.Pid))
	for _, fd := range open {
		target, _ := os.Readlink(fd)
		if info, err := os.Lstat(fd); err == nil && info.Mode()&0o200 != 0 && filepath.IsAbs(target) && target != logs {
			t.Errorf("%s is open for writing", target)
		}
	}
}
