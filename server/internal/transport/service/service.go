// Package service carries calls between the decider and each way in which they can come:
// the framed transport, grpc-go, and JSON over HTTP.
//
// Every way reads a call into a Decision, has it decided, passes it to finish, and words
// the answer or the error in its own protocol. A panic fails only the call that met it.
package service

import (
	"errors"
	"sync"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
	"github.com/tollgate-rls/tollgate/server/internal/observe/telemetry"
)

// Name is the gRPC name of Envoy's rate limit service.
const Name = "envoy.service.ratelimit.v3.RateLimitService"

const methodName = "ShouldRateLimit"

// A Service answers calls. Its fields must not change once it serves.
type Service struct {
	Decider *decision.Decider
	Tracer  *telemetry.Tracer     // nil if tracing is off
	Stats   *ratelimitstats.Stats // nil unless they are asked for
	// Panicked is told of each panic in a gRPC call, while the stack still shows its cause.
	Panicked func(cause string)
	// Overflowed is told the name of the bound that a call has met, unless that is a Gate.
	Overflowed func(what string)
	// Refused is told of each call that is answered at a bound, and that no observer sees.
	Refused func(denied bool)
	// JSONErrorsAs400 answers any failure of a JSON call as if the call were at fault.
	JSONErrorsAs400 bool

	// peeking is held while a large call that has no room is looked at.
	peeking sync.Mutex
}

// A protocol is how a call came.
type protocol uint8

const (
	overGRPC protocol = iota
	overJSON
)

// beginSpan gives a call its span, if tracing is on. It comes before the decision, since a
// receipt says whether its call was sampled.
//
// It is generic so that headers becomes an interface, which can allocate, only if there
// is a tracer.
func beginSpan[H propagation.TextMapCarrier](s *Service, headers H, d *decision.Decision) {
	if s.Tracer != nil {
		d.Span = s.Tracer.Begin(headers, d)
	}
}

// finish records a decided call in its trace and in envoyproxy/ratelimit's statistics.
func (s *Service) finish(came protocol, d *decision.Decision) {
	if d.Span != nil {
		d.Span.End()
	}
	// These statistics are named for the gRPC method, and a call to /json is not in them.
	if s.Stats != nil && came == overGRPC {
		s.Stats.Served(d.Took + d.Held)
	}
}

// codeOf takes any error that is not the call's own fault to be one that may pass.
func codeOf(err error) codes.Code {
	if errors.Is(err, descriptors.ErrInvalid) {
		return codes.InvalidArgument
	}
	return codes.Unavailable
}
