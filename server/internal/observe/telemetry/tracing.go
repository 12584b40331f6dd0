package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync/atomic"

	"go.opentelemetry.io/contrib/exporters/autoexport"
	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/contrib/propagators/b3"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/tollgate-rls/tollgate/config"
)

// A Tracer makes one span for each call, as a child of the caller's span. Spans are sent
// in batches in the background, so a call never waits for the collector.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
	// latest is the sampling of the latest call that came with a parent, or nil.
	latest atomic.Pointer[sampling]
}

// NewTracer returns nil if tracing is off or cannot start. The standard OTEL_ variables
// apply where the settings are silent. Faults go to OpenTelemetry's error handler.
func NewTracer(ctx context.Context, settings config.Tracing) *Tracer {
	wanted := settings.On || settings.Endpoint != ""
	if !wanted || sdkDisabled() {
		return nil
	}
	exporter, err := spanExporter(ctx, settings)
	if err != nil {
		otel.Handle(fmt.Errorf("traces are not exported; check OTEL_TRACES_EXPORTER and OTEL_EXPORTER_OTLP_*: %w", err))
		return nil
	}
	if autoexport.IsNoneSpanExporter(exporter) {
		return nil
	}
	options := []sdktrace.TracerProviderOption{
		sdktrace.WithBatcher(exporter),
		sdktrace.WithResource(describeService(ctx, settings)),
	}
	// If it is given no sampler, the SDK follows OTEL_TRACES_SAMPLER, whose default is a ratio of 1.
	if settings.Ratio < 1 {
		options = append(options, sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(settings.Ratio))))
	}
	provider := sdktrace.NewTracerProvider(options...)
	return &Tracer{
		provider:   provider,
		tracer:     provider.Tracer("tollgate"),
		propagator: autoprop.NewTextMapPropagator(b3.New(), propagation.TraceContext{}),
	}
}

// spanExporter leaves the choice to autoexport, which reads only the environment,
// unless the settings name another endpoint or protocol.
func spanExporter(ctx context.Context, settings config.Tracing) (sdktrace.SpanExporter, error) {
	const defaultProtocol = "http/protobuf"
	protocol := defaultProtocol
	if settings.GRPC {
		protocol = "grpc"
	}
	envProtocol := cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL"), defaultProtocol)
	envExporter := cmp.Or(os.Getenv("OTEL_TRACES_EXPORTER"), "otlp")
	protocolDiffers := envExporter == "otlp" && protocol != envProtocol
	if settings.Endpoint != "" || protocolDiffers {
		return otlptrace.New(ctx, otlpClient(settings))
	}
	return autoexport.NewSpanExporter(ctx)
}

func otlpClient(settings config.Tracing) otlptrace.Client {
	switch {
	case settings.GRPC && settings.Endpoint == "":
		return otlptracegrpc.NewClient()
	case settings.GRPC:
		return otlptracegrpc.NewClient(otlptracegrpc.WithEndpointURL(settings.Endpoint))
	case settings.Endpoint == "":
		return otlptracehttp.NewClient()
	}
	// An endpoint with no path names only the collector, so OTLP's usual path is added.
	endpoint := settings.Endpoint
	if u, err := url.Parse(endpoint); err == nil && strings.Trim(u.Path, "/") == "" {
		endpoint = u.JoinPath("v1", "traces").String()
	}
	return otlptracehttp.NewClient(otlptracehttp.WithEndpointURL(endpoint))
}
