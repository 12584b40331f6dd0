package telemetry

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"go.opentelemetry.io/contrib/exporters/autoexport"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"

	"github.com/tollgate-rls/tollgate/config"
)

// flushTimeout is how long a collector can hold up the end of the process.
const flushTimeout = 2 * time.Second

// instanceID keeps replicas' series apart when nothing else names them.
var instanceID = sync.OnceValue(uuid.NewString)

func sdkDisabled() bool {
	return strings.EqualFold(strings.TrimSpace(os.Getenv("OTEL_SDK_DISABLED")), "true")
}

// describeService returns the attributes that say which service and replica this is.
// If the OTEL_ variables are partly malformed, it keeps the part that can be read.
func describeService(ctx context.Context, settings config.Tracing) *resource.Resource {
	// Where two of these set the same attribute, the later one wins.
	service, err := resource.New(ctx,
		withAttributes(map[string]string{"service.instance.id": instanceID()}),
		withAttributes(settings.Resource),
		resource.WithFromEnv(),
		withAttributes(settings.ResourceOverrides),
	)
	if err != nil {
		otel.Handle(fmt.Errorf("part of OTEL_RESOURCE_ATTRIBUTES is ignored: %w", err))
	}
	return service
}

func withAttributes(values map[string]string) resource.Option {
	var attributes []attribute.KeyValue
	for key, value := range values {
		if value != "" {
			attributes = append(attributes, attribute.String(key, value))
		}
	}
	return resource.WithAttributes(attributes...)
}

// metricExport returns the options that add the exporter which OTEL_METRICS_EXPORTER names.
// If the variable is unset there is none, although OpenTelemetry's own default is OTLP.
func metricExport(ctx context.Context, settings config.Tracing) []sdkmetric.Option {
	name := os.Getenv("OTEL_METRICS_EXPORTER")
	if name == "" || name == "none" || sdkDisabled() {
		return nil
	}
	reader, err := autoexport.NewMetricReader(ctx)
	if err != nil {
		otel.Handle(fmt.Errorf("metrics are not exported by OTEL_METRICS_EXPORTER=%s: %w", name, err))
		return nil
	}
	return []sdkmetric.Option{sdkmetric.WithReader(reader), sdkmetric.WithResource(describeService(ctx, settings))}
}

// Flush sends what is still waiting and stops the exporters. tracer may be nil. Metrics and
// traces are sent side by side, and whatever has not gone within flushTimeout is lost.
func Flush(metrics *Metrics, tracer *Tracer) {
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	shutdowns := map[string]func(context.Context) error{"metrics": metrics.provider.Shutdown}
	if tracer != nil {
		shutdowns["traces"] = tracer.provider.Shutdown
	}
	// The channel has room for every result, so that a shutdown that is given up on can still end.
	results := make(chan error, len(shutdowns))
	for signal, shutdown := range shutdowns {
		go func() {
			err := shutdown(ctx)
			if err != nil {
				err = fmt.Errorf("the last %s were not sent: %w", signal, err)
			}
			results <- err
		}()
	}
	for range shutdowns {
		select {
		case err := <-results:
			if err != nil {
				otel.Handle(err)
			}
		case <-ctx.Done():
			// The shutdowns have the same context, but the console exporter ignores it while its pipe is full.
			otel.Handle(fmt.Errorf("the last metrics or traces were not sent within %s", flushTimeout))
			return
		}
	}
}
