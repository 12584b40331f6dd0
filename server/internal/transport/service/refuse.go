package service

import (
	"context"
	"errors"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/framed"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A call that meets a bound is denied, and not failed. By default Envoy takes an error as leave to
// pass the request, so whoever could reach the bound would have no limits.

// boundOf returns the name of the bound that an error is for, or "" if it is for none.
func boundOf(err error) string {
	switch {
	case errors.Is(err, wire.ErrBusy):
		return "large_calls"
	case errors.Is(err, framed.ErrFull):
		return "streams"
	case errors.Is(err, wire.ErrTooLarge),
		errors.Is(err, descriptors.ErrTooManyDescriptors),
		errors.Is(err, descriptors.ErrTooManyEntries):
		return "call_size"
	}
	return ""
}

// refusal returns the answer to a call that met a bound, and counts that bound.
func (s *Service) refusal(cause error) wire.Response {
	// A Gate counts its own refusals, since it makes them for other services too.
	if !errors.Is(cause, wire.ErrBusy) {
		s.Overflowed(boundOf(cause))
	}
	if s.Decider.Answers.Shadow {
		return wire.Response{}
	}
	return wire.Response{Denied: true, Body: cause.Error()}
}

// refuseUndecided is refusal for a call that the decider's observers have not seen.
func (s *Service) refuseUndecided(cause error) wire.Response {
	response := s.refusal(cause)
	s.Refused(response.Denied)
	return response
}

// RefuseFramed is the framed transport's Refuse.
func (s *Service) RefuseFramed(cause error) []byte {
	response := s.refuseUndecided(cause)
	// Only metadata can fail to be encoded, and a refusal has none.
	answer, _ := response.Append(nil)
	return answer
}

// denyIfPastBounds turns the error of a call with too many descriptors or entries into an answer.
func (s *Service) denyIfPastBounds(d *decision.Decision) {
	if d.Err != nil && boundOf(d.Err) != "" {
		d.Response = s.refusal(d.Err)
		d.Err = nil
	}
}

// awaitWork waits until there is room to decide a call that has a turn.
func (s *Service) awaitWork(ctx context.Context, turn *wire.Turn, message []byte) error {
	if turn == nil || len(message) <= wire.SmallCallSize {
		return nil
	}
	mustLand := func() bool {
		// This decodes a call that has no room, so only one does it at a time.
		s.peeking.Lock()
		defer s.peeking.Unlock()
		return s.Decider.TellsOfThePast(message)
	}
	return turn.AwaitWork(ctx, wire.Cost(message), mustLand)
}
