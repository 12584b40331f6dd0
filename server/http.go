package server

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// newGate returns one for a port's large calls.
func (s *server) newGate() *wire.Gate {
	return wire.NewGate(func() { s.metrics.Overflows.Add("large_calls") })
}

func (s *server) publicRoutes() http.Handler {
	mux, gate := http.NewServeMux(), s.newGate()
	mux.HandleFunc("/json", func(w http.ResponseWriter, r *http.Request) { s.serveJSON(w, r, gate) })
	mux.HandleFunc("/healthcheck", s.serveReadiness)
	mux.HandleFunc("/livez", serveLiveness)
	mux.Handle("GET /metrics", s.metrics)
	return mux
}

func (s *server) serveJSON(w http.ResponseWriter, r *http.Request, gate *wire.Gate) {
	d := decision.Acquire()
	defer d.Release()
	var body []byte
	message, turn, err := gate.ReadJSON(w, r)
	defer turn.End()
	if d.Message = message; err == nil {
		body, err = s.decideJSON(r, d)
	}
	switch {
	case errors.Is(err, descriptors.ErrInvalid), err != nil && s.JSONErrorsAs400:
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}

	for _, header := range d.Response.ResponseHeaders {
		if isRateLimitHeader(header.Name) {
			w.Header().Add(header.Name, header.Value)
		}
	}
	w.Header().Set("Content-Type", "application/json")
	if d.Response.Denied {
		w.WriteHeader(http.StatusTooManyRequests)
	}
	_, _ = w.Write(body)
}

// isRateLimitHeader leaves out a rule's own headers, which describe its own body.
func isRateLimitHeader(name string) bool {
	return name == "retry-after" || strings.HasPrefix(strings.TrimPrefix(name, "x-"), "ratelimit")
}

func (s *server) decideJSON(r *http.Request, d *decision.Decision) ([]byte, error) {
	ctx, cancel := context.WithTimeout(r.Context(), httpTimeout/2)
	defer cancel()
	err := s.decider.Decide(ctx, d)
	if s.tracer != nil {
		s.tracer.Record(ctx, propagation.HeaderCarrier(r.Header), d)
	}
	if err != nil {
		return nil, err
	}
	response, err := d.Response.Proto()
	if err != nil {
		return nil, err
	}
	return protojson.Marshal(response)
}
