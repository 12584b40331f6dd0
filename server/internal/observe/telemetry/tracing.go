package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/contrib/exporters/autoexport"
	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/contrib/propagators/b3"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A Tracer makes one span for each call, as a child of the caller's span. Spans are sent
// in batches in the background, so a call never waits for the collector.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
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

// Record makes the span of a finished decision, dated back to when the call began. The
// span holds no descriptor's value.
func (t *Tracer) Record(ctx context.Context, headers propagation.TextMapCarrier, d *decision.Decision) {
	parent := t.propagator.Extract(ctx, lowerCased{headers})
	_, span := t.tracer.Start(parent, "ShouldRateLimit", trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(d.Started))
	defer span.End()
	if !span.IsRecording() {
		return
	}
	if d.Err != nil {
		span.SetStatus(codes.Error, d.Err.Error())
		return
	}
	span.SetAttributes(
		attribute.String("tollgate.domain", d.DomainName()),
		attribute.Int("tollgate.descriptors", len(d.Items)),
		attribute.Bool("tollgate.denied", d.Response.Denied),
	)
	if c := d.Culprit; c != nil {
		span.SetAttributes(
			attribute.String("tollgate.rule", d.RuleName(c.Item)),
			attribute.String("tollgate.limit", c.Limit.Label),
		)
	}
}

// lowerCased asks for headers as HTTP/2 spells them, which X-Ray's propagator does not.
type lowerCased struct{ propagation.TextMapCarrier }

func (c lowerCased) Get(name string) string { return c.TextMapCarrier.Get(strings.ToLower(name)) }
