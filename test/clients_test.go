package test

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestClientEnvoyWithGoogleGRPC(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, example("envoy", "rules.yaml"))
	envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "envoy.yaml")), s,
		"envoy_grpc: {cluster_name: tollgate}", "google_grpc: {stat_prefix: tollgate, target_uri: 'ipv4:"+s.grpc+"'}")
	for _, want := range []int{200, 200, 429} {
		equal(t, "the status", envoy.get("/export", "x-developer", "alice").status, want)
	}
}

func TestClientEnvoyWithTheNetworkFilter(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 3)))
	envoy := startEnvoy(t, strings.Replace(testenv.ReadFile(t, example("envoy", "envoy.yaml")), "- filters:\n", `- filters:
            - name: envoy.filters.network.ratelimit
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.ratelimit.v3.RateLimit
                stat_prefix: connections
                domain: d
                descriptors: [{entries: [{key: k, value: v}]}]
                timeout: 20s
                failure_mode_deny: true
                rate_limit_service: {transport_api_version: V3, grpc_service: {envoy_grpc: {cluster_name: tollgate}}}
`, 1), s)
	served := 0
	for range 5 {
		conn, err := net.Dial("tcp", envoy.addr)
		testenv.Must(t, err)
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
		answer, _ := io.ReadAll(conn)
		served += strings.Count(string(answer), "200 OK")
		_ = conn.Close()
	}
	// The wait for Envoy to listen takes a connection, which may be charged.
	if served < 2 || served > 3 {
		t.Errorf("%d connections were served", served)
	}
	equal(t, "the connections allowed", s.metric("tollgate_decisions_total", `result="allowed"`), 3)
}

func TestClientGRPCGoWithCompressionAndLargeCalls(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	client := rlsv3.NewRateLimitServiceClient(serve(t, ruleList(t, yearly("k", 100))).conn)
	inParallel(12, 12, func(i int) {
		options := [][]grpc.CallOption{nil, {grpc.UseCompressor(gzip.Name)}}[i%2]
		request := testenv.Call("d", "k=v")
		size := []int{0, 4<<20 - 100, 4 << 20}[i%3]
		for range size / 1000 / 1000 {
			request.Descriptors = append(request.Descriptors, testenv.Call("d", "other="+strings.Repeat("v", size/4)).Descriptors...)
		}
		response, err := client.ShouldRateLimit(t.Context(), request, options...)
		equal(t, "the code", status.Code(err), codes.OK)
		equal(t, "the call passing", passed(response), proto.Size(request) <= 4<<20)
	})
}

func TestClientGrpcurl(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 1)))
	for _, want := range []string{`"overallCode": "OK"`, `"overallCode": "OVER_LIMIT"`} {
		output, err := exec.Command(testenv.Tool(t, "grpcurl"), "-plaintext",
			"-d", `{"domain": "d", "descriptors": [{"entries": [{"key": "k", "value": "v"}]}]}`, s.grpc, shouldRateLimit[1:]).CombinedOutput()
		contains(t, string(output), want)
		testenv.Must(t, err)
	}
}

func TestClientPythonGrpcio(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 150)))
	request, err := proto.Marshal(testenv.Call("d", "k=v"))
	testenv.Must(t, err)
	// The second byte of an answer is its overall code.
	python := exec.Command(testenv.Tool(t, "python-grpcio"), "-c", `
import sys, grpc
request = sys.stdin.buffer.read()
ask = grpc.insecure_channel("ipv4:" + sys.argv[1], [("grpc.enable_http_proxy", 0)]).unary_unary(sys.argv[2])
calls = [ask.future(request, timeout=60, compression=grpc.Compression.Gzip if i % 5 == 0 else None) for i in range(200)]
print(sum(call.result()[1] == 1 for call in calls), ask.future(b"").code())`, s.grpc, shouldRateLimit)
	python.Stdin = strings.NewReader(string(request))
	output, err := python.CombinedOutput()
	contains(t, string(output), "150 StatusCode.INVALID_ARGUMENT")
	testenv.Must(t, err)
}
