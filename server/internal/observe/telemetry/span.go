package telemetry

import (
	"context"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// Envoy gives the call that it makes when a stream is done no parent, whether or not it sampled
// the request. Left to the sampler, each would start a trace of its own. So a call with no parent
// follows the call that it settles, which a whole receipt names. One that may be as late, but has
// no such receipt, follows the latest call that had a parent. That is often another request's,
// but gives about the same share.

// samplingLifetime is how long a call's sampling is followed. It outlasts most streams, and ends
// so that one traced caller does not decide for ever for those that do not trace.
const samplingLifetime = time.Hour

// A sampling is whether some call was sampled, and when.
type sampling struct {
	isSampled bool
	at        time.Time
}

// A callSpan starts its span only when that is first needed, since the parent may be in a receipt.
type callSpan struct {
	tracer   *Tracer
	decision *decision.Decision
	// caller holds what the call's headers say of a trace.
	caller context.Context
	span   trace.Span // nil until it has started
}

// Begin returns the span of a call that is about to be decided. It holds no descriptor's value.
func (t *Tracer) Begin(headers propagation.TextMapCarrier, d *decision.Decision) decision.Span {
	caller := t.propagator.Extract(context.Background(), lowerCased{headers})
	return &callSpan{tracer: t, decision: d, caller: caller}
}

// Trace implements decision.Span.
func (c *callSpan) Trace() receipt.Trace {
	own := c.started().SpanContext()
	if !own.IsSampled() {
		return receipt.Trace{}
	}
	return receipt.Trace{ID: own.TraceID(), Span: own.SpanID()}
}

// End implements decision.Span.
func (c *callSpan) End() {
	span := c.started()
	defer span.End()
	if !span.IsRecording() {
		return
	}
	d := c.decision
	if d.Err != nil {
		span.SetStatus(codes.Error, d.Err.Error())
		return
	}
	span.SetAttributes(
		attribute.String("tollgate.domain", d.DomainName()),
		attribute.Int("tollgate.descriptors", len(d.Items)),
		attribute.Bool("tollgate.denied", d.Response.Denied),
	)
	if culprit := d.Culprit; culprit != nil {
		span.SetAttributes(
			attribute.String("tollgate.rule", d.RuleName(culprit.Item)),
			attribute.String("tollgate.limit", culprit.Limit.Label),
		)
	}
}

func (c *callSpan) started() trace.Span {
	if c.span == nil {
		c.span = c.tracer.start(c.caller, c.decision)
	}
	return c.span
}

// start returns a span that is dated back to when the call began. It may be one that records nothing.
func (t *Tracer) start(caller context.Context, d *decision.Decision) trace.Span {
	parent := caller
	hasParent := trace.SpanContextFromContext(caller).IsValid()
	// After an error, the bill may be an earlier call's.
	if !hasParent && d.Err == nil {
		var isWanted bool
		parent, isWanted = t.findParent(caller, d)
		if !isWanted {
			return trace.SpanFromContext(context.Background())
		}
	}
	_, span := t.tracer.Start(parent, "ShouldRateLimit", trace.WithSpanKind(trace.SpanKindServer), trace.WithTimestamp(d.Started))
	if hasParent {
		t.remember(span.SpanContext().IsSampled(), d.Started)
	}
	return span
}

// findParent is for a call that came with none. It reports false if the call is not to be traced.
func (t *Tracer) findParent(caller context.Context, d *decision.Decision) (parent context.Context, isWanted bool) {
	settled, isKnown := d.SettledTrace()
	if isKnown {
		span := trace.NewSpanContext(trace.SpanContextConfig{TraceID: settled.ID, SpanID: settled.Span, TraceFlags: trace.FlagsSampled})
		return trace.ContextWithRemoteSpanContext(caller, span), span.IsValid()
	}
	latest := t.latest.Load()
	isRecent := latest != nil && d.Started.Sub(latest.at) < samplingLifetime
	if isRecent && mayBeLate(d) {
		return caller, latest.isSampled
	}
	return caller, true
}

// mayBeLate reports whether a call looks like one that follows a response: it brings a receipt,
// or an amount for a descriptor. Nothing in Envoy's message says so.
func mayBeLate(d *decision.Decision) bool {
	for i := range d.Call.Descriptors {
		if d.Call.Descriptors[i].HasHits {
			return true
		}
	}
	return d.Settles
}

// remember seldom writes, since every core reads the same word.
func (t *Tracer) remember(isSampled bool, now time.Time) {
	latest := t.latest.Load()
	if latest == nil || latest.isSampled != isSampled || now.Sub(latest.at) > time.Second {
		t.latest.Store(&sampling{isSampled: isSampled, at: now})
	}
}

// lowerCased asks for headers as HTTP/2 spells them, which X-Ray's propagator does not.
type lowerCased struct{ propagation.TextMapCarrier }

func (c lowerCased) Get(name string) string { return c.TextMapCarrier.Get(strings.ToLower(name)) }
