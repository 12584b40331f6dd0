package test

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/metadata"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// traceparent returns the header of a trace whose id is some text of 16 bytes.
func traceparent(id string, sampled bool) string {
	flags := "00"
	if sampled {
		flags = "01"
	}
	return "00-" + hex.EncodeToString([]byte(id)) + "-00f067aa0ba902b7-" + flags
}

func TestEnvoysStreamDoneCallsAreTracedWithTheCallsThatTheySettle(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	url, exports := collect(t)
	s := serve(t, example("envoy", "concurrency", "rules.yaml"), "--otlp-endpoint", url)
	// Envoy's own spans go to the example's upstream, which ignores them.
	const tracing = `stat_prefix: ingress
                tracing:
                  random_sampling: {value: 0}
                  provider:
                    name: envoy.tracers.opentelemetry
                    typed_config:
                      "@type": type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig
                      http_service: {http_uri: {uri: "http://127.0.0.1/", cluster: upstream, timeout: 1s}}`
	envoy := startEnvoy(t, testenv.ReadFile(t, example("envoy", "concurrency", "envoy.yaml")), s, "stat_prefix: ingress", tracing)

	const id = "the sampled call"
	envoy.getSettled(s, "/", "x-user", "alice")
	// The first header names the trace, and the second makes Envoy sample it.
	envoy.getSettled(s, "/", "x-user", "alice", "traceparent", traceparent(id, true), "x-client-trace-id", "1")
	envoy.getSettled(s, "/", "x-user", "alice")

	envoy.process.Kill()
	all := exported(s, exports)
	equal(t, "the spans", strings.Count(all, "ShouldRateLimit"), 2)
	equal(t, "those in the sampled trace", strings.Count(all, id), 2)
}

func TestLateCallsFollowTheCallersSampling(t *testing.T) {
	t.Parallel()
	url, exports := collect(t)
	s := serve(t, rulesFile(t, `
meters: {tokens: {default: 5}}
descriptors:
  - {key: place, rate_limit: {max_concurrent: 10}}
  - {key: paid, rate_limit: {unit: year, requests_per_unit: 100, charge: always}}
`), "--otlp-endpoint", url)
	ask := func(request *rlsv3.RateLimitRequest, headers ...string) *rlsv3.RateLimitResponse {
		ctx := metadata.AppendToOutgoingContext(t.Context(), headers...)
		response, err := rlsv3.NewRateLimitServiceClient(s.conn).ShouldRateLimit(ctx, request)
		testenv.Must(t, err)
		return response
	}
	takePlace := func(headers ...string) (free *rlsv3.RateLimitRequest) {
		answer := ask(testenv.Call("d", "place=1"), headers...)
		return testenv.Call("d", "tollgate.receipt="+answer.GetDynamicMetadata().GetFields()["receipt_d"].GetStringValue())
	}
	charge := testenv.Call("d", "paid=1 x3")
	shortReceipt := testenv.Call("d", "tollgate.settle=tokens=5")

	// No caller traces yet, so these are all sampled here.
	ask(charge)
	ask(takePlace())
	want := 3

	const sampledID, unsampledID = "the sampled call", "not sampled call"
	freeSampled := takePlace("traceparent", traceparent(sampledID, true))
	ask(charge)
	ask(shortReceipt)
	want += 3

	freeUnsampled := takePlace("traceparent", traceparent(unsampledID, false))
	ask(charge)
	ask(shortReceipt)
	ask(freeUnsampled)

	// The first of these follows its own call and not the latest, and the second is not late.
	ask(freeSampled)
	ask(testenv.Call("d", "paid=1"))
	want += 2

	all := exported(s, exports)
	equal(t, "the spans", strings.Count(all, "ShouldRateLimit"), want)
	equal(t, "those in the sampled trace and the other", fmt.Sprint(strings.Count(all, sampledID), strings.Count(all, unsampledID)), "2 0")
}
