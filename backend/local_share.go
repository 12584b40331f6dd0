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

	// A request becomes one local request or two. origins says whose each is.
	local := make([]Request, 0, len(requests))
	origins := make([]int, 0, len(requests))
	for i, r := range requests {
		local = append(local, localRequest(r, replicas))
		origins = append(origins, i)
		if needsPace(&r, replicas) {
			local = append(local, paceRequest(r, replicas))
			origins = append(origins, i)
		}
	}
	answers := make([]Result, len(local))
	if err := f.Local.Take(deadline, local, answers); err != nil {
		return err
	}

	for j, answer := range answers {
		origin := origins[j]
		result := &results[origin]
		isPace := j > 0 && origins[j-1] == origin
		if isPace {
			result.Denied = result.Denied || answer.Denied
			result.Wait = max(result.Wait, answer.Wait)
			continue
		}
		*result = wholeResult(&requests[origin], answer, replicas)
	}
	return nil
}

// localRequest returns what a request asks of this replica's memory.
func localRequest(r Request, replicas int64) Request {
	undoesShared := r.Undoes.At != 0 && !r.Undoes.Fallback
	refundsShared := r.Op == Refund && undoesShared
	switch {
	case r.OnError == FailDeny && r.Op != Refund:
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
	// The caller was given the level of the whole limit, by wholeResult.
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
	// A bucket regains its tokens that much more slowly. For a guard, the same field makes
	// it remember a silent caller that much longer.
	s.Every *= replicas
	return &s
}

// wholeResult turns a share's answer into the answer of the whole limit.
func wholeResult(r *Request, answer Result, replicas int64) Result {
	// The other replicas are taken to have used as much as this one.
	answer.Used = min(answer.Used, MaxTokens/replicas) * replicas
	answer.Fallback = true
	switch {
	case r.OnError == FailAllow:
		answer.Denied = false
		answer.Wait = 0
	case r.OnError == FailDeny && answer.Denied:
		answer.Used = r.Shape.Capacity
		answer.Wait = failDenyWait
	}
	return answer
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
		Key:      append(slices.Clip(r.Key), paceSuffix...),
		Cost:     r.Cost,
		Advisory: r.Advisory,
		Quota:    r.Quota,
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
