package test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/codes"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestTwoProcessesOnOneRedisAdmitExactlyTheLimit(t *testing.T) {
	t.Parallel()
	url, rules := testenv.StartRedis(t).URL(), ruleList(t, yearly("k", 700), yearly("group", 1000))
	replicas := []*service{serve(t, rules, "--redis-url", url), serve(t, rules, "--redis-url", url)}
	var admitted atomic.Int64
	inParallel(64, 2000, func(i int) { admitted.Add(int64(replicas[i%2].count(1, "group=g", "k=1"))) })
	equal(t, "the calls admitted", admitted.Load(), 700)
	equal(t, "what the group has left", replicas[0].remaining("group=g"), 300)
}

func TestBadCallsAreRefusedByName(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 5)))
	for _, c := range []struct {
		request *rlsv3.RateLimitRequest
		code    codes.Code
		message string
	}{
		{testenv.Call("d", "k=1 @5"), codes.InvalidArgument, "no valid unit"},
		{testenv.Call("", "k=1"), codes.InvalidArgument, "domain is empty"},
		{testenv.Call("d"), codes.InvalidArgument, "no descriptors"},
	} {
		_, err := s.try(c.request)
		equal(t, "the code", status.Code(err), c.code)
		contains(t, fmt.Sprint(err), c.message)
	}
	equal(t, "the calls with a long value admitted", s.count(6, "k="+strings.Repeat("x", 1<<20)), 5)
}

func TestJSON(t *testing.T) {
	t.Parallel()
	s := serve(t, ruleList(t, yearly("k", 1)))
	const call = `{"domain": "d", "descriptors": [{"entries": [{"key": "k", "value": "secret"}]}]}`
	for _, c := range []struct {
		body   string
		status int
		text   string
	}{
		{call, 200, `"requestsPerUnit"`}, {call, 429, `"OVER_LIMIT"`}, {`{"domian": "d"}`, 400, `unknown field "domian"`},
		{`{"domain": "d"}`, 400, "no descriptors"}, {call + strings.Repeat(" ", 4<<20), 400, "limit of 4 MiB"},
	} {
		r := send(t, http.MethodPost, "http://"+s.http+"/json", c.body)
		equal(t, "the status", r.status, c.status)
		equal(t, "there being a Retry-After", r.header.Get("Retry-After") != "", c.status == 429)
		contains(t, r.body, c.text)
	}
	metrics := get(t, "http://"+s.http+"/metrics").body
	contains(t, metrics, `tollgate_decisions_total{domain="d",limit="10 years",result="denied",rule="k"} 1`, "tollgate_decision_duration_seconds_count 3")
	equal(t, "a value being in the logs or metrics", strings.Contains(metrics+s.Output(), "secret"), false)
}

func TestHealthAndReflection(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	s := serve(t, ruleList(t))
	const name = "envoy.service.ratelimit.v3.RateLimitService"
	for _, service := range []string{"", "ratelimit", name} {
		health, err := healthv1.NewHealthClient(s.conn).Check(t.Context(), &healthv1.HealthCheckRequest{Service: service})
		testenv.Must(t, err)
		equal(t, "the health", health.GetStatus(), healthv1.HealthCheckResponse_SERVING)
	}
	stream, err := reflectionv1.NewServerReflectionClient(s.conn).ServerReflectionInfo(t.Context())
	testenv.Must(t, err)
	for _, request := range []*reflectionv1.ServerReflectionRequest{
		{MessageRequest: &reflectionv1.ServerReflectionRequest_ListServices{}},
		{MessageRequest: &reflectionv1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: name}},
	} {
		testenv.Must(t, stream.Send(request))
		response, err := stream.Recv()
		testenv.Must(t, err)
		contains(t, fmt.Sprint(response.GetListServicesResponse(), response.GetFileDescriptorResponse()), "RateLimitService")
	}
}

func TestMetricSeriesAreBounded(t *testing.T) {
	t.Parallel()
	s := serve(t, rulesFile(t, "descriptors: [{key: k, detailed_metric: true, rate_limit: {unit: day, requests_per_unit: 1}}]"))
	for batch := range 3 {
		var call []string
		for i := range 1000 {
			call = append(call, "k=\"}\n\\"+strconv.Itoa(batch*1000+i))
		}
		s.call(call...)
	}
	metrics := get(t, "http://"+s.http+"/metrics").body
	equal(t, "the series", strings.Count(metrics, `result="allowed"`), 2001)
	equal(t, "the decisions", sumOf(metrics, "tollgate_decisions_total"), 3000)
	equal(t, "the overflows", sumOf(metrics, "tollgate_overflows_total", "metric_series"), 1000)
	contains(t, metrics, `rule="k=\"}\n\\7"`)
}

// collect returns a server's URL and the bodies that are posted to it.
func collect(t *testing.T) (string, <-chan []byte) {
	bodies := make(chan []byte, 100)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		bodies <- append([]byte(r.URL.Path+" "), body...)
	}))
	t.Cleanup(server.Close)
	return server.URL, bodies
}

func TestTracesContinueTheCallers(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	const traceID, spanID = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	url, exports := collect(t)
	s := serve(t, ruleList(t, yearly("k", 0)), "--otlp-endpoint", url, "--trace-ratio", "0")
	ctx := metadata.AppendToOutgoingContext(t.Context(), "traceparent", "00-"+traceID+"-"+spanID+"-01")
	_, err := rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, testenv.Call("d", "k=secret"))
	testenv.Must(t, err)
	s.call("k=untraced")
	s.stop()

	equal(t, "the exports", len(exports), 1)
	export := <-exports
	contains(t, hex.EncodeToString(export), traceID, spanID)
	contains(t, string(export), "/v1/traces ", "tollgate.rule")
	equal(t, "the spans", bytes.Count(export, []byte("ShouldRateLimit")), 1)
	equal(t, "a value being in the span", bytes.Contains(export, []byte("secret")), false)
}

func TestWebhook(t *testing.T) {
	t.Parallel()
	url, posts := collect(t)
	s := serve(t, ruleList(t, yearly("k", 1, "on_exceeded: {action: flag, notify: true}")), "--notify-url", url+"/hook")
	equal(t, "the calls admitted", s.count(20, "k=alice"), 20)
	s.await(1, "tollgate_notifications_total", "sent")
	s.stop()
	equal(t, "the posts", len(posts), 1)
	contains(t, string(<-posts), "/hook ", `"entries":{"k":"alice"}`, `"action":"flag"`)
}
