package backend

import (
	"slices"
	"time"
)

const (
	// failDenyWait is when a caller whom FailDeny refuses is told to try again.
	failDenyWait = time.Second
	// paceSuffix ends the key of the bucket that paces calls larger than a share.
	paceSuffix = "!pace"
)

// localShare is the Store that answers for a Fallback without Shared. Requests of every
// Policy go to Local together, so that the call is still all or nothing.
type localShare Fallback

func (f *localShare) Take(deadline time.Time, requests []Request, results []Result) error {
	replicas := int64(max(f.Replicas(), 1))
	shares := make([]share, len(requests))
	local := make([]Request, 0, len(requests))
	for i := range requests {
		shares[i] = share{whole: &requests[i], replicas: replicas}
		if err := f.recall(&shares[i], deadline); err != nil {
			return err
		}
		local = shares[i].appendRequests(local)
	}
	answers := make([]Result, len(local))
	if err := f.Local.Take(deadline, local, answers); err != nil {
		return err
	}
	admitted := Admits(local, answers)
	spent := SpentGroups(local, answers)
	for i := range shares {
		s := &shares[i]
		if admitted && !spent[s.whole.Quota] {
			f.undoIfDenied(s, deadline, local, answers)
		}
		results[i] = s.result(answers)
		if s.usedBefore > 0 && s.whole.Shape.refillsEvenly() {
			drained := s.now + answers[s.own].Reset.Microseconds()
			f.seen.visit(s.whole, func(seen *sighting) { seen.pause(s.whole.Shape, s.now, drained) })
		}
	}
	return nil
}

// undoIfDenied takes back what a share was charged, if one of its local requests denied it. A call
// can pass in spite of that denial, and Local then charges each other request that fitted.
func (f *localShare) undoIfDenied(s *share, deadline time.Time, local []Request, answers []Result) {
	denied := slices.ContainsFunc(answers[s.first:s.end], func(answer Result) bool { return answer.Denied })
	if !denied || s.whole.IsCharged(true, denied) {
		return
	}
	charged := part{store: f.Local}
	for i := s.first; i < s.end; i++ {
		charged.add(i, local[i])
		charged.results = append(charged.results, answers[i])
	}
	charged.undo(deadline, answers)
}

// recall tells a share what was used in Shared, if this replica remembers that.
func (f *localShare) recall(s *share, deadline time.Time) error {
	r := s.whole
	if r.OnError != FailLocal || !r.Shape.isLong() {
		return nil
	}
	s.seen = f.seen.find(r)
	if s.seen.used == 0 {
		return nil
	}
	// A Fallback has no clock, but every answer of a store has the time in it.
	look := []Request{{Key: r.Key, Shape: r.Shape, Op: Peek}}
	answer := make([]Result, 1)
	if err := f.Local.Take(deadline, look, answer); err != nil {
		return err
	}
	s.now = answer[0].At
	s.usedBefore = s.seen.usedAt(r.Shape, s.now)
	return nil
}

// A share is one request on its way through this replica's memory.
//
// The local bucket counts only what this replica has admitted in outages. What was used in the
// shared store is held against it at each request, and never charged to it. So a further outage
// finds the local bucket as the last one left it, and a reset in between takes effect.
type share struct {
	whole    *Request
	replicas int64

	// usedBefore is how much of the usage in seen is left at the instant now. It is 0 if nothing
	// is remembered.
	usedBefore int64
	seen       sighting
	now        int64

	// Its local requests are those from first up to end. The one at own keeps the count, and
	// the others can only deny it.
	first, own, end int
}

// appendRequests adds what the request asks of this replica's memory.
func (s *share) appendRequests(local []Request) []Request {
	r := s.whole
	own := localRequest(*r, s.replicas)
	s.first = len(local)
	if s.usedBefore > 0 {
		// What a new bucket lacks is part of the level that was seen.
		own.Shape.Spent = 0
		if r.Op != Refund && r.Op != Reset {
			local = append(local, s.roomRequest(own))
		}
	}
	s.own = len(local)
	local = append(local, own)
	if needsPace(r, s.replicas) {
		local = append(local, paceRequest(*r, s.replicas))
	}
	s.end = len(local)
	return local
}

// roomRequest asks whether the local request also fits in a share of what was left.
func (s *share) roomRequest(own Request) Request {
	room := max(s.whole.Shape.Capacity-s.usedBefore, 0) / s.replicas
	own.Op = Peek
	own.Cost = min(own.Cost+own.Shape.Capacity-room, MaxTokens)
	return own
}

// result turns the local answers into the answer of the whole limit.
func (s *share) result(answers []Result) Result {
	r := s.whole
	own := answers[s.own]
	result := own
	result.Fallback = true
	// The other replicas are taken to have used as much as this one.
	result.Used = min(own.Used, MaxTokens/s.replicas) * s.replicas
	for _, answer := range answers[s.first:s.end] {
		result.Denied = result.Denied || answer.Denied
		result.Wait = max(result.Wait, answer.Wait)
	}

	switch {
	case r.OnError == FailLocal:
		s.addUsageBefore(&result, &own)
		s.tellShareFromLimit(&result, &own)
	case isTooLarge(r):
		// The shared store would have said the same, whatever it holds.
	case r.OnError == FailAllow:
		result.Denied = false
		result.Wait = 0
	case r.OnError == FailDeny && result.Denied:
		result.Used = r.Shape.Capacity
		result.Wait = failDenyWait
	}
	return result
}

// addUsageBefore adds what was used in the shared store to a result's level and times.
func (s *share) addUsageBefore(result, own *Result) {
	if s.usedBefore == 0 {
		return
	}
	r := s.whole
	used := result.Used + s.usedBefore
	result.Used = min(used, MaxTokens)
	if r.Shape.refillsEvenly() || r.Shape.lapsesAtOnce() {
		result.Reset = s.timeToLose(used, own.Reset)
	} else {
		result.Reset = max(own.Reset, microseconds(s.seen.timeToLose(s.usedBefore, r.Shape, s.now)))
	}
	if result.Denied {
		// The other replicas are taken to be asked for as much as this one.
		asked := min(r.Cost, r.Shape.Capacity/s.replicas) * s.replicas
		result.Wait = max(own.Wait, s.timeToLose(used+asked-r.Shape.Capacity, own.Reset))
	}
}

// tellShareFromLimit goes by the usage that is certain, which leaves out the other replicas'
// shares. If that leaves room for a call, it is only this share that may lack it. If not, the
// limit itself is spent, and regains tokens at its whole rate.
func (s *share) tellShareFromLimit(result, own *Result) {
	r := s.whole
	if s.replicas == 1 {
		return
	}
	certain := s.usedBefore + own.Used
	lacking := min(certain+r.Cost-r.Shape.Capacity, certain)
	isGuard := r.Shape.Algorithm == Acceleration
	result.OnlyShare = isGuard || certain+r.Cost <= r.Shape.Capacity
	if result.Denied && !result.OnlyShare {
		result.Wait = s.timeToLose(lacking, own.Wait)
	}
}

// timeToLose returns the time until the whole limit has regained some tokens. ownTime stands
// for the part that this replica has admitted, where no rate tells when that lapses.
func (s *share) timeToLose(tokens int64, ownTime time.Duration) time.Duration {
	shape := s.whole.Shape
	tokens = max(tokens, 0)
	switch {
	case shape.refillsEvenly():
		return microseconds(shape.timeToRegain(tokens))
	case s.usedBefore == 0 && shape.Stepped:
		return min(ownTime, microseconds(shape.timeToRegain(tokens)))
	case s.usedBefore == 0:
		return ownTime
	}
	before := microseconds(s.seen.timeToLose(min(tokens, s.usedBefore), shape, s.now))
	if tokens <= s.usedBefore {
		return before
	}
	return max(before, ownTime)
}

func microseconds(count int64) time.Duration { return time.Duration(count) * time.Microsecond }

// isTooLarge reports whether even a full bucket would deny a request. A guard's capacity is only
// a rise, so what it denies depends on what it has counted.
func isTooLarge(r *Request) bool {
	asks := r.Op != Refund && r.Op != Reset
	return asks && r.Cost > r.Shape.Capacity && r.Shape.Algorithm != Acceleration
}

// localRequest returns what a request asks of this replica's memory.
func localRequest(r Request, replicas int64) Request {
	undoesShared := r.Undoes.At != 0 && !r.Undoes.Fallback
	refundsShared := r.Op == Refund && undoesShared
	switch {
	case r.OnError == FailDeny && r.Op != Refund, r.OnError != FailLocal && isTooLarge(&r):
		// No bucket holds this much, so Local denies the request, and the call with it.
		r.Op = Peek
		r.Cost = MaxTokens
	case r.OnError != FailLocal, refundsShared:
		// There is nothing to count here, or to give back. Even a request for nothing must
		// be Advisory, since another limit may have left the bucket overdrawn, or with a queue.
		r.Op = Peek
		r.Cost = 0
		r.Advisory = true
	case undoesShared:
		// The charge that it adds to is out of reach, so it is a new one here.
		r.Undoes = Reading{}
	}
	// A place is as likely to be freed on another replica, which cannot know its name.
	if replicas > 1 && r.Op == Refund {
		r.Place = 0
	}
	r.Shape = shareOf(*r.Shape, r.Cost, replicas)
	// The caller was given the level of the whole limit, by share.result.
	r.Undoes.Used /= replicas
	return r
}

// shareOf returns one replica's share of a limit, for a request with this cost.
func shareOf(s Shape, cost, replicas int64) *Shape {
	// A call that the whole limit could admit still fits a full share, or a small
	// limit would deny everything. The share then takes that much longer to refill.
	s.Capacity = max(s.Capacity/replicas, min(cost, s.Capacity))
	// What a new bucket lacks is shared out, and so is a guard's level of calm.
	s.Spent /= replicas
	// A bucket regains its tokens that much more slowly. For a guard the same field says how
	// long it remembers a silent caller, which is no matter of shares.
	if s.refills() {
		s.Every *= replicas
	}
	return &s
}

// needsPace reports whether a call is larger than a share of its window, so that
// one in each window on every replica would be too many.
func needsPace(r *Request, replicas int64) bool {
	if r.OnError != FailLocal || r.Op != Take || !r.Shape.Algorithm.countsInWindows() {
		return false
	}
	exceedsShare := r.Cost > r.Shape.Capacity/replicas
	return exceedsShare && r.Cost <= r.Shape.Capacity
}

// paceRequest returns a further request, which spaces such calls out. Its bucket holds
// one of them, and refills at this replica's share of the limit's rate.
func paceRequest(r Request, replicas int64) Request {
	return Request{
		// Without Clip, the suffix could overwrite whatever follows the key in the caller's buffer.
		Key:        append(slices.Clip(r.Key), paceSuffix...),
		Cost:       r.Cost,
		Advisory:   r.Advisory,
		Quota:      r.Quota,
		Registered: r.Registered,
		Shape: &Shape{
			Algorithm: TokenBucket,
			Capacity:  r.Cost,
			Price:     r.Shape.Price,
			Period:    r.Shape.Period,
			Gain:      r.Shape.Capacity,
			Every:     r.Shape.Period * replicas,
		},
	}
}
