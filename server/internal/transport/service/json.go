package service

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"go.opentelemetry.io/otel/propagation"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// JSONHandler answers calls that are posted as proto JSON. Such a call brings no deadline
// of its own, so each gets timeout. A panic is left for the HTTP server to recover.
func (s *Service) JSONHandler(gate *wire.Gate, timeout time.Duration) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		d := decision.Acquire()
		defer d.Release()
		message, turn, err := gate.ReadJSON(w, r)
		defer turn.End()
		d.Message = message
		d.Turn = turn
		if err == nil {
			err = s.awaitWork(r.Context(), turn, message)
		}
		if errors.Is(err, wire.ErrBusy) {
			s.refuseJSON(w, d, err)
			return
		}
		if err != nil {
			s.failJSON(w, err)
			return
		}
		body, err := s.decideJSON(r, d, timeout)
		if err != nil {
			s.failJSON(w, err)
			return
		}
		answerJSON(w, d, body)
	}
}

func (s *Service) decideJSON(r *http.Request, d *decision.Decision, timeout time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(r.Context(), timeout)
	defer cancel()
	beginSpan(s, propagation.HeaderCarrier(r.Header), d)
	if !s.Decider.Begin(d) {
		s.Decider.Finish(ctx, d)
	}
	// The timeout is this end's own, and an answer that comes after it is still sent and used.
	s.Decider.UndoIfGone(r.Context(), d)
	s.finish(overJSON, d)
	if d.Err != nil {
		return nil, d.Err
	}
	return encodeJSON(d)
}

// refuseJSON answers a call that got no turn.
func (s *Service) refuseJSON(w http.ResponseWriter, d *decision.Decision, cause error) {
	d.Response = s.refuseUndecided(cause)
	body, err := encodeJSON(d)
	if err != nil {
		s.failJSON(w, err)
		return
	}
	answerJSON(w, d, body)
}

func encodeJSON(d *decision.Decision) ([]byte, error) {
	response, err := d.Response.Proto()
	if err != nil {
		return nil, err
	}
	return protojson.Marshal(response)
}

func (s *Service) failJSON(w http.ResponseWriter, err error) {
	// A caller of /json reads its errors, so one that is past the bounds of a call is told so.
	if what := boundOf(err); what != "" {
		s.Overflowed(what)
	}
	status := http.StatusServiceUnavailable
	if s.JSONErrorsAs400 || errors.Is(err, descriptors.ErrInvalid) {
		status = http.StatusBadRequest
	}
	http.Error(w, err.Error(), status)
}

func answerJSON(w http.ResponseWriter, d *decision.Decision, body []byte) {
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
