package test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v4"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// dropIn returns a ratelimit with this environment, moved to loopback ports.
func dropIn(t testing.TB, env ...string) *service {
	s := newService(t)
	s.argv = []string{binary(t, "ratelimit", raceEnabled), "--quotaRateLimitServiceAddr=ignored"}
	s.env = append(slices.Clone(env), "HOST=127.0.0.1", "GRPC_HOST=127.0.0.1", "DEBUG_HOST=127.0.0.1",
		"PORT="+testenv.Port(s.http), "GRPC_PORT="+testenv.Port(s.grpc), "DEBUG_PORT="+testenv.Port(s.admin),
		"TOLLGATE_DRAIN_DELAY=0s", "TOLLGATE_STORE_TIMEOUT=20s")
	return s
}

func dropInWithRules(t testing.TB, redis *testenv.Redis, rules string, env ...string) *service {
	root := t.TempDir()
	testenv.WriteFile(t, filepath.Join(root, "config", "rules"), "domain: d\ndescriptors:\n"+rules)
	return dropIn(t, append([]string{"USE_STATSD=false", "REDIS_SOCKET_TYPE=tcp", "REDIS_URL=" + redis.Addr, "RUNTIME_ROOT=" + root}, env...)...)
}

// thisYear is the start of the window that the tests' yearly limits fall in.
func thisYear() int64 { return time.Now().Unix() / 31536000 * 31536000 }

const threeAYear = "- {key: k, rate_limit: {unit: year, requests_per_unit: 3}}\n"

func TestDropInKeepsCountersAlreadyInRedis(t *testing.T) {
	t.Parallel()
	redis, perSecond := testenv.StartRedis(t), testenv.StartRedis(t, "--requirepass", "p@ss/word")
	key := fmt.Sprint("p:d_k_a_", thisYear())
	redis.Do("incrby", key, 2)
	s := dropInWithRules(t, redis, threeAYear+"- {key: fast, rate_limit: {unit: second, requests_per_unit: 9}}\n"+
		"- {key: new, rate_limit: {unit: year, requests_per_unit: 1, burst: 2, charge: admitted}}\n",
		"CACHE_KEY_PREFIX=p:", "REDIS_PERSECOND=true", "REDIS_PERSECOND_SOCKET_TYPE=tcp",
		"REDIS_PERSECOND_URL="+perSecond.Addr, "REDIS_PERSECOND_AUTH=p@ss/word").start()

	equal(t, "the calls admitted", s.count(1, "k=a", "fast=1"), 1)
	equal(t, "the probes admitted at exactly the limit", s.count(1, "k=a x0"), 1)
	denial := s.call("k=a")
	equal(t, "a denial's extras", fmt.Sprint(passed(denial), denial.GetResponseHeadersToAdd(), denial.GetDynamicMetadata()), "false [] <nil>")
	equal(t, "the counter", redis.Do("get", key), "4")
	equal(t, "its having a TTL", redis.Client.TTL(t.Context(), key).Val() > 0, true)
	s.call("k=a -9", "k=absent -1")
	equal(t, "the counters after refunds", redis.Do("get", key)+redis.Do("keys", "p:*"), "0["+key+"]")
	equal(t, "the calls admitted by a token bucket", s.count(3, "new=1"), 2)

	perSecond.Kill()
	_, err := s.try(testenv.Call("d", "fast=1"))
	equal(t, "a per-second limit failing with its Redis", err != nil, true)
	equal(t, "its status on /json", send(t, http.MethodPost, "http://"+s.http+"/json", `{"domain": "d", "descriptors": [{"entries": [{"key": "fast"}]}]}`).status, 400)
	equal(t, "the other limit's calls admitted", s.count(1, "k=b"), 1)
}

func TestDropInModesHeadersAndMetadata(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	rules := threeAYear + "- {key: m, metadata: {tier: {name: gold}}, rate_limit: {unit: year, requests_per_unit: 9}}\n"
	s := dropInWithRules(t, redis, rules, "SHADOW_MODE=true", "LIMIT_RESPONSE_HEADERS_ENABLED=true", "LIMIT_REMAINING_HEADER=x-left",
		"LIMIT_REQUEST_HEADERS_ENABLED=true", "RESPONSE_DYNAMIC_METADATA=true").start()
	response := s.call("m=1", "k=1 x4")
	var headers []string
	for _, header := range append(response.GetResponseHeadersToAdd()[:2], response.GetRequestHeadersToAdd()[1]) {
		headers = append(headers, header.GetKey()+"="+header.GetValue())
	}
	equal(t, "the answer", fmt.Sprint(passed(response), response.GetStatuses()[1].GetCode(), headers), "true OVER_LIMIT [RateLimit-Limit=3 x-left=0 RateLimit-Remaining=0]")
	equal(t, "the metadata", strings.Join(strings.Fields(protojson.Format(response.GetDynamicMetadata())), ""),
		`{"descriptors":[{"entries":["m=1"]},{"entries":["k=1"],"hitsAddend":4}],"domain":"d","metadata":{"tier":{"name":"gold"}}}`)

	quota := dropInWithRules(t, redis, rules, "QUOTA_MODE=true", "TOLLGATE_HEADERS=retry-after").start()
	equal(t, "one spent quota of two", passed(quota.call("m=1", "k=1")), true)
	equal(t, "a spent quota beside no rule", passed(quota.call("other=1", "k=1")), true)
	equal(t, "a spent quota alone", quota.call("k=1").GetResponseHeadersToAdd()[0].GetKey(), "retry-after")
}

func TestDropInRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	s := dropIn(t, "BACKEND_TYPE=memcache", "REDIS_TLS=maybe").launch()
	equal(t, "the exit status", s.Wait(), 1)
	logs(t, s, "BACKEND_TYPE: Memcached is not supported", `REDIS_TLS: "maybe" is not true or false`)
}

func statsTraffic(s *service) {
	s.count(5, "ip=10.0.0.1")
	s.call("ip=a|b:c\nd")
	_, _ = s.try(testenv.Call("unknown", "k=1"))
	s.stop()
}

const detailedRule = "- {key: ip, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 4}}\n"

func TestStatsD(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", testenv.FreeAddr(t))
	testenv.Must(t, err)
	defer listener.Close()
	statsTraffic(dropInWithRules(t, testenv.StartRedis(t), detailedRule, "USE_STATSD=", "STATSD_HOST=127.0.0.1",
		"STATSD_PORT="+testenv.Port(listener.Addr().String()), "STATS_FLUSH_INTERVAL=1h", "EXTRA_TAGS=env:test").start())
	conn, err := listener.Accept()
	testenv.Must(t, err)
	received, _ := io.ReadAll(conn)
	const rule = "ratelimit.service.rate_limit.d.ip_10_0_0_1."
	contains(t, string(received), rule+"total_hits.__env=test:5|c\n", rule+"within_limit.__env=test:4|c\n",
		rule+"near_limit.__env=test:1|c\n", rule+"over_limit.__env=test:1|c\n", "d.ip_a_b_c_d.total_hits",
		"rate_limit.unknown.domain_not_found.__env=test:1|c", "config_load_success.__env=test:1|c",
		"ratelimit_server.ShouldRateLimit.total_requests.__env=test:7|c", "ratelimit.go.numGoroutine", "ratelimit.redis_pool.cx_active")
	timings := 0.0
	for _, match := range regexp.MustCompile(`response_time.*\|ms(?:\|@(.*))?`).FindAllStringSubmatch(string(received), -1) {
		rate := 1.0
		_, _ = fmt.Sscan(match[1], &rate)
		timings += 1 / rate
	}
	equal(t, "the timings", timings, 7)
}

func TestDogStatsD(t *testing.T) {
	t.Parallel()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer conn.Close()
	statsTraffic(dropInWithRules(t, testenv.StartRedis(t), detailedRule, "USE_DOG_STATSD=true", "STATSD_HOST=127.0.0.1",
		"STATSD_PORT="+testenv.Port(conn.LocalAddr().String()), "STATS_FLUSH_INTERVAL=1h", "EXTRA_TAGS=env:test",
		"USE_DOG_STATSD_MOGRIFIERS=hits", `DOG_STATSD_MOGRIFIER_HITS_PATTERN=^ratelimit\.service\.rate_limit\.(.*)\.(.*)\.(.*)$`,
		"DOG_STATSD_MOGRIFIER_HITS_NAME=limits.$3_count", "DOG_STATSD_MOGRIFIER_HITS_TAGS=domain:$1,rule:$2").start())
	testenv.Must(t, conn.SetReadDeadline(time.Now().Add(30*time.Second)))
	for received, packet := "", make([]byte, 2000); !strings.Contains(received, "limits.total_hits_count:5|c|#domain:d,env:test,rule:ip_10_0_0_1\n"); {
		n, _, err := conn.ReadFrom(packet)
		if received += string(packet[:n]); err != nil {
			t.Fatalf("%v after:\n%s", err, received)
		}
	}
}

func TestBuiltInPrometheusMappingAndTracing(t *testing.T) {
	t.Parallel()
	addr := testenv.FreeAddr(t)
	collector, exports := collect(t)
	s := dropInWithRules(t, testenv.StartRedis(t), threeAYear+"- {key: a, descriptors: [{key: b, value: x.y, rate_limit: {unit: year, requests_per_unit: 3}}]}\n",
		"USE_PROMETHEUS=true", "PROMETHEUS_ADDR="+addr, "PROMETHEUS_PATH=/stats", "PROMETHEUS_MAPPER_YAML=/absent", "SANITIZE_DESCRIPTOR_METRIC_DOTS=true",
		"TRACING_ENABLED=true", "TRACING_SERVICE_NAMESPACE=gateways", "OTEL_EXPORTER_OTLP_ENDPOINT="+collector).start()
	s.count(4, "k=1", "a=1,b=x.y")
	_, _ = s.try(testenv.Call("d"))
	contains(t, get(t, "http://"+addr+"/stats").body,
		`ratelimit_service_rate_limit_over_limit{domain="d",key1="k"} 1`, `ratelimit_service_rate_limit_total_hits{domain="d",key1="a",key2="b_x_y"} 4`,
		`ratelimit_service_should_rate_limit_error{err_type="service_error"} 1`, "ratelimit_service_config_load_success 1",
		`ratelimit_service_response_time_seconds_count{grpc_method="ShouldRateLimit"} 5`)
	s.stop()
	contains(t, string(<-exports), "RateLimit", "gateways")
}

// manifests returns a file's documents.
func manifests[T any](t *testing.T, path ...string) (documents []T) {
	for text := range strings.SplitSeq(testenv.ReadFile(t, example(path...)), "\n---\n") {
		var document T
		testenv.Must(t, yaml.Unmarshal([]byte(text), &document))
		documents = append(documents, document)
	}
	return documents
}

func startIstioProxy(t *testing.T, file string, s *service) proxy {
	type envoyFilter struct {
		Spec struct {
			Patches []struct {
				Patch struct{ Value map[string]any }
			} `yaml:"configPatches"`
		}
	}
	patches := manifests[envoyFilter](t, "istio", file)[0].Spec.Patches
	filter, _ := json.Marshal(patches[0].Patch.Value)
	rateLimits, _ := json.Marshal(patches[1].Patch.Value["rate_limits"])
	return startEnvoy(t, testenv.EnvoyConfig(string(filter), string(rateLimits), "outbound|8081||ratelimit.default.svc.cluster.local", ""), s, `"0.25s"`, `"20s"`)
}

// mountConfigMap lays a new version out as the kubelet does.
func mountConfigMap(t *testing.T, dir, version, text string) {
	testenv.WriteFile(t, filepath.Join(dir, "..2027_01_04."+version, "config.yaml"), text)
	testenv.Must(t, os.Symlink("..2027_01_04."+version, filepath.Join(dir, "..data_tmp")))
	testenv.Must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
	_ = os.Symlink("..data/config.yaml", filepath.Join(dir, "config.yaml"))
}

func TestUnderIstio(t *testing.T) {
	t.Parallel()
	type manifest struct {
		Data map[string]string
		Spec struct {
			Template struct {
				Spec struct {
					Containers []struct {
						Env []struct{ Name, Value string }
					}
				}
			}
		}
	}
	documents := manifests[manifest](t, "istio", "service.yaml")
	var env []string
	for _, variable := range documents[2].Spec.Template.Spec.Containers[0].Env {
		env = append(env, variable.Name+"="+variable.Value)
	}
	equal(t, "the example's environment", strings.Join(env, " "), "LOG_LEVEL=debug REDIS_SOCKET_TYPE=tcp REDIS_URL=redis:6379 USE_STATSD=false "+
		"RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_WATCH_ROOT=false RUNTIME_IGNOREDOTFILES=true HOST=:: GRPC_HOST=::")

	// Longer windows keep a boundary from falling inside the test.
	root, rules := t.TempDir(), strings.NewReplacer("minute", "year", "day", "year").Replace(documents[0].Data["config.yaml"])
	mountConfigMap(t, root+"/ratelimit/config", "1", rules)
	s := dropIn(t, append(env, "REDIS_URL="+testenv.StartRedis(t).Addr, "RUNTIME_ROOT="+root)...).start()
	gateway, sidecar := startIstioProxy(t, "gateway.yaml", s), startIstioProxy(t, "sidecar.yaml", s)
	statuses := func(p proxy, path string) string {
		return fmt.Sprint(p.get(path, "x-user", "a").status, p.get(path, "x-user", "a").status, p.get(path, "x-user", "a").status)
	}
	equal(t, "the gateway's statuses", statuses(gateway, "/productpage"), "200 429 429")
	equal(t, "the status with a query", gateway.get("/productpage?x=1").status, 429)
	equal(t, "another path's", statuses(gateway, "/other?x=1"), "200 200 200")
	equal(t, "the sidecar's", statuses(sidecar, "/"), "200 200 429")

	mountConfigMap(t, root+"/ratelimit/config", "2", strings.Replace(rules, "requests_per_unit: 1}", "requests_per_unit: 5}", 1))
	s.await(2, "tollgate_reloads_total", "success")
	equal(t, "the statuses after an edit", statuses(gateway, "/productpage"), "200 429 429")

	debug := "http://" + s.admin
	contains(t, get(t, debug+"/rlconfig").body, "ratelimit.PATH_/productpage: unit=YEAR requests_per_unit=5, shadow_mode: false, quota_mode: false\n")
	contains(t, get(t, debug+"/stats").body, "ratelimit.service.config_load_success: 2")
	contains(t, get(t, debug+"/debug/pprof/goroutine?debug=1").body, "goroutine profile")
	equal(t, "the admin API being served", get(t, debug+"/v1/domains").status == 200, false)
}
