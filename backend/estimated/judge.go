package estimated

import "github.com/tollgate-rls/tollgate/backend"

// tolerance is the part of an amount that adding up floats may get wrong.
const tolerance = 1e-12

// units returns a request's cost in its limit's units.
func units(r *backend.Request) float64 { return float64(r.Cost) / r.Shape.Price }

// limitOf returns a request's limit in its own units.
func limitOf(r *backend.Request) float64 { return float64(r.Shape.Capacity) / r.Shape.Price }

// seeksAdmission reports whether a request is a new call, and not a correction of an
// earlier one, a look or a reset.
func seeksAdmission(r *backend.Request) bool {
	return r.Op == backend.Probe || (r.Op == backend.Take && r.Undoes.At == 0)
}

// gather puts the requests' counters in s.call, and returns the time of the call.
func (s *Store) gather(requests []backend.Request) (now int64) {
	now = s.now()
	// Evicting moves records, so room is made for all of them before the first is found.
	s.makeRoom(len(requests), now)
	s.call = s.call[:0]
	for i := range requests {
		s.call = append(s.call, s.counterOf(&requests[i], now))
	}
	return now
}

// judge decides the call whose counters are in s.call. It checks every request before it
// charges any, which makes the call all or nothing.
func (s *Store) judge(requests []backend.Request, results []backend.Result, now int64) {
	for i, c := range s.call {
		results[i] = s.check(c, &requests[i], now)
	}
	admitted := backend.Admits(requests, results)
	spent := backend.SpentGroups(requests, results)
	for i, c := range s.call {
		r := &requests[i]
		result := &results[i]
		c.pending = 0

		passes := admitted && !spent[r.Quota] && !result.Denied
		if r.Op == backend.Take && (r.Always || passes) {
			s.chargeRequest(c, r, now)
		}
		if r.Op != backend.Peek {
			s.noteUse(c, r, result.Denied)
			s.scheduleReport(c, min(limitOf(r), c.limit), result.Denied, now)
		}
		s.readLevel(c, r, result, now)
	}
}

// check applies refunds and resets, and tests the rest.
func (s *Store) check(c counter, r *backend.Request, now int64) (result backend.Result) {
	switch r.Op {
	case backend.Reset:
		s.forget(c, now)
		s.broadcasts.reset(string(c.key()), now)
		return result
	case backend.Refund:
		s.refund(c, r, now)
		return result
	}

	// An extra charge for an earlier call is not a further call, so the guard leaves it out.
	if r.Shape.MaxAcceleration > 0 && r.Undoes.At == 0 {
		trippedUntil := s.watchForSurge(c, r, now)
		if trippedUntil > now {
			return backend.Result{Denied: true, Surging: true, Wait: microseconds(trippedUntil - now)}
		}
	}

	cost := units(r)
	limit := limitOf(r)
	// Demand includes what is denied, or a replica with no allowance could never win one.
	if sh := c.sharing(); sh != nil && r.Op == backend.Take {
		sh.offered += cost
	}
	excess := s.estimate(c, now) + c.pending + cost - limit*(1+tolerance)
	switch {
	case excess > 0:
		result.Denied = true
		result.Wait = microseconds(c.waitFor(excess, now))
	case cost > 0 && r.Op != backend.Peek && !s.allows(c, limit, now):
		// The limit has room, and the next exchange may bring this replica more of it.
		result.Denied = true
		result.Wait = microseconds(s.interval)
	}

	// A later request of this call on the same bucket must see this one's cost.
	if r.Op == backend.Take && (r.Always || !result.Denied) {
		c.pending += cost
	}
	return result
}

// readLevel fills in a result's Reading and Reset, after any charge.
func (s *Store) readLevel(c counter, r *backend.Request, result *backend.Result, now int64) {
	// The time is the board's, since a correction may bring it to another replica.
	result.At = s.chargeTime(c, now) + s.offset
	// The level is taken a little low, or the floats' error could show one call too few left.
	tokens := s.estimate(c, now) * r.Shape.Price * (1 - tolerance)
	result.Used = int64(min(tokens, backend.MaxTokens))
	result.Reset = microseconds(max(c.emptyAt()-now, 0))
}
