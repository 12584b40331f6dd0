package telemetry

import (
	"context"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/contrib/propagators/b3"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A Tracer makes one span for each call, under the caller's own.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
}

// NewTracer returns nil if tracing is off. The standard OTEL_ variables apply.
func NewTracer(ctx context.Context, settings config.Tracing) (*Tracer, error) {
	if !settings.On && settings.Endpoint == "" {
		return nil, nil
	}
	exporter, err := otlptrace.New(ctx, client(settings))
	if err != nil {
		return nil, err
	}
	var attributes []attribute.KeyValue
	for key, value := range settings.Resource {
		if value != "" {
			attributes = append(attributes, attribute.String(key, value))
		}
	}
	service, err := resource.New(ctx, resource.WithAttributes(attributes...), resource.WithFromEnv())
	if err != nil {
		return nil, err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(service),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(settings.Ratio))))
	return &Tracer{provider, provider.Tracer("tollgate"), propagation.NewCompositeTextMapPropagator(b3.New(), propagation.TraceContext{})}, nil
}

func client(settings config.Tracing) otlptrace.Client {
	switch {
	case settings.GRPC && settings.Endpoint == "":
		return otlptracegrpc.NewClient()
	case settings.GRPC:
		return otlptracegrpc.NewClient(otlptracegrpc.WithEndpointURL(settings.Endpoint))
	case settings.Endpoint == "":
		return otlptracehttp.NewClient()
	}
	endpoint := settings.Endpoint
	if u, err := url.Parse(endpoint); err == nil && strings.Trim(u.Path, "/") == "" {
		endpoint = u.JoinPath("v1", "traces").String()
	}
	return otlptracehttp.NewClient(otlptracehttp.WithEndpointURL(endpoint))
}

// Record makes the span of a finished decision. It holds no descriptor's value.
func (t *Tracer) Record(ctx context.Context, headers propagation.TextMapCarrier, d *decision.Decision) {
	_, span := t.tracer.Start(t.propagator.Extract(ctx, headers), "ShouldRateLimit",
		trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(d.Started))
	defer span.End()
	if !span.IsRecording() {
		return
	}
	if d.Err != nil {
		span.SetStatus(codes.Error, d.Err.Error())
		return
	}
	span.SetAttributes(attribute.String("tollgate.domain", d.DomainName()),
		attribute.Int("tollgate.descriptors", len(d.Items)), attribute.Bool("tollgate.denied", d.Response.Denied))
	if c := d.Culprit; c != nil {
		span.SetAttributes(attribute.String("tollgate.rule", d.RuleName(c.Item)), attribute.String("tollgate.limit", c.Limit.Label))
	}
}

// Close sends the spans that are still waiting.
func (t *Tracer) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	return t.provider.Shutdown(ctx)
}
