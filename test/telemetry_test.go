package test

import (
	"context"
	"encoding/hex"
	"net"
	"regexp"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func serveWithVariables(t *testing.T, env ...string) *service {
	s := prepare(t, raceEnabled, ruleList(t, yearly("k", 100)))
	s.env = env
	return s.start()
}

// exported stops the service and returns all that a collector got from it.
func exported(s *service, exports <-chan []byte) (all string) {
	s.stop()
	for len(exports) > 0 {
		all += string(<-exports)
	}
	return all
}

func TestEachPropagatorOnEachTransport(t *testing.T) {
	t.Parallel()
	const span = "00f067aa0ba902b7"
	headers := map[string]func(id string) []string{
		"tracecontext": func(id string) []string { return []string{"traceparent", "00-" + id + "-" + span + "-01"} },
		"b3":           func(id string) []string { return []string{"b3", id + "-" + span + "-1"} },
		"b3multi": func(id string) []string {
			return []string{"x-b3-traceid", id, "x-b3-spanid", span, "x-b3-sampled", "1"}
		},
		"jaeger": func(id string) []string { return []string{"uber-trace-id", id + ":" + span + ":0:1"} },
		"xray": func(id string) []string {
			return []string{"x-amzn-trace-id", "Root=1-" + id[:8] + "-" + id[8:] + ";Parent=" + span + ";Sampled=1"}
		},
		"ottrace": func(id string) []string {
			return []string{"ot-tracer-traceid", id, "ot-tracer-spanid", span, "ot-tracer-sampled", "true", "ot-baggage-a", "b"}
		},
	}
	traceID := func(propagator string) string { return (propagator + " trace identity")[:16] }
	for _, transport := range []string{"framed", "standard"} {
		url, exports := collect(t)
		s := serveWithVariables(t, "TOLLGATE_GRPC_TRANSPORT="+transport, "OTEL_EXPORTER_OTLP_ENDPOINT="+url,
			"OTEL_PROPAGATORS=tracecontext,baggage,b3,b3multi,jaeger,xray,ottrace", "OTEL_TRACES_SAMPLER=parentbased_always_off")
		for name, spell := range headers {
			ctx := metadata.AppendToOutgoingContext(t.Context(), spell(hex.EncodeToString([]byte(traceID(name))))...)
			_, err := rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, testenv.Call("d", "k=1"))
			testenv.Must(t, err)
		}
		s.call("k=unsampled")
		all := exported(s, exports)
		equal(t, "the spans", strings.Count(all, "ShouldRateLimit"), len(headers))
		for name := range headers {
			equal(t, name+" continued on "+transport, strings.Contains(all, traceID(name)), true)
		}
	}
}

func TestStandardVariablesChooseWhatIsExported(t *testing.T) {
	t.Parallel()
	for variables, want := range map[string]struct {
		traces, metrics bool
		logged          string
	}{
		"OTEL_SERVICE_NAME=limits":                                 {traces: true},
		"OTEL_METRICS_EXPORTER=otlp":                               {traces: true, metrics: true},
		"OTEL_METRICS_EXPORTER=otlp OTEL_TRACES_EXPORTER=none":     {metrics: true},
		"OTEL_METRICS_EXPORTER=otlp OTEL_SDK_DISABLED=TRUE":        {},
		"OTEL_TRACES_EXPORTER=console":                             {logged: `"Name":"ShouldRateLimit"`},
		"OTEL_RESOURCE_ATTRIBUTES=a=b,":                            {traces: true, logged: "OTEL_RESOURCE_ATTRIBUTES"},
		"OTEL_EXPORTER_OTLP_HEADERS=x":                             {traces: true, logged: `level=ERROR msg="parse headers"`},
		"OTEL_PROPAGATORS=nope OTEL_TRACES_SAMPLER=nope":           {traces: true, logged: "unknown propagator"},
		"OTEL_TRACES_EXPORTER=nope OTEL_METRICS_EXPORTER=nonesuch": {logged: "OTEL_METRICS_EXPORTER=nonesuch"},
	} {
		t.Run(variables, func(t *testing.T) {
			url, exports := collect(t)
			s := serveWithVariables(t, append(strings.Fields(variables), "OTEL_EXPORTER_OTLP_ENDPOINT="+url)...)
			s.call("k=1")
			equal(t, "the calls at /metrics", s.metric("tollgate_calls_total"), 1)
			all := exported(s, exports)
			equal(t, "traces", strings.Contains(all, "ShouldRateLimit"), want.traces)
			equal(t, "metrics", strings.Contains(all, "tollgate.calls"), want.metrics)
			logs(t, s, want.logged)
		})
	}
}

func TestAStalledGRPCCollectorHoldsNothingUp(t *testing.T) {
	t.Parallel()
	methods := make(chan string, 100)
	collector := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(stream)
		methods <- method
		_ = stream.RecvMsg(new(emptypb.Empty))
		<-stream.Context().Done()
		return context.Canceled
	}))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	go func() { _ = collector.Serve(listener) }()
	defer collector.Stop()

	s := serveWithVariables(t, "OTEL_EXPORTER_OTLP_ENDPOINT=http://"+listener.Addr().String(), "OTEL_EXPORTER_OTLP_TIMEOUT=3600000",
		"OTEL_EXPORTER_OTLP_TRACES_PROTOCOL=grpc", "OTEL_BSP_MAX_QUEUE_SIZE=2", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=1",
		"OTEL_METRICS_EXPORTER=otlp", "OTEL_EXPORTER_OTLP_METRICS_PROTOCOL=grpc", "OTEL_METRIC_EXPORT_INTERVAL=20")
	s.call("k=1")
	testenv.Eventually(t, "both exports are stalled", func() bool { return len(methods) >= 2 })
	contains(t, <-methods+<-methods, "TraceService", "MetricsService")
	equal(t, "the calls admitted", s.count(20, "k=1"), 20)
	s.stop()
	logs(t, s, "were not sent")
}

func TestDropInNamesItselfToACollector(t *testing.T) {
	t.Parallel()
	url, exports := collect(t)
	s := dropInWithRules(t, testenv.StartRedis(t), threeAYear, "OTEL_EXPORTER_OTLP_ENDPOINT="+url, "OTEL_TRACES_EXPORTER=otlp",
		"OTEL_METRICS_EXPORTER=otlp", "OTEL_SERVICE_NAME=loser", "TRACING_SERVICE_NAME=winner").start()
	s.call("k=1")
	all := exported(s, exports)
	contains(t, all, "ShouldRateLimit", "tollgate.calls", "winner")
	equal(t, "the standard name is used", strings.Contains(all, "loser"), false)
	ids := regexp.MustCompile(`[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`).FindAllString(all, -1)
	if len(ids) != 2 || ids[0] != ids[1] {
		t.Errorf("traces and metrics have the instance ids %q, want one for both", ids)
	}
}
