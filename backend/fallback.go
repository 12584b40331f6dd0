package backend

import (
	"slices"
	"time"
)

// Fallback is a Store that answers by each request's Policy when Shared fails.
type Fallback struct {
	Shared   Store
	Local    Store      // holds this replica's share of each limit
	Replicas func() int // how many share a limit, as last seen
	Failed   func(error)
}

// Take implements Store.
func (f *Fallback) Take(deadline time.Time, requests []Request, results []Result) error {
	return Split(f.route).Take(deadline, requests, results)
}

// TryTake implements ImmediateStore.
func (f *Fallback) TryTake(requests []Request, results []Result) (decided bool) {
	return Split(f.route).TryTake(requests, results)
}

func (f *Fallback) route(r *Request) Route {
	if r.Undoes.Fallback {
		// A charge made locally is taken back locally, even if Shared has recovered.
		return Route{Store: (*localShare)(f), Local: true}
	}
	return Route{Store: (*sharedFirst)(f)}
}

type sharedFirst Fallback

func (f *sharedFirst) TryTake(requests []Request, results []Result) (decided bool) {
	clear(results)
	return TryTake(f.Shared, requests, results)
}

func (f *sharedFirst) Take(deadline time.Time, requests []Request, results []Result) error {
	clear(results)
	err := f.Shared.Take(deadline, requests, results)
	if err == nil {
		return nil
	}
	f.Failed(err)

	// If the error is about some of the requests, the others stand.
	decided, failed := part{store: f.Shared}, part{store: (*localShare)(f)}
	some := slices.ContainsFunc(results, func(r Result) bool { return r.Failed }) &&
		slices.ContainsFunc(results, func(r Result) bool { return !r.Failed })
	for i, r := range requests {
		switch {
		case !some:
			failed.positions, failed.requests = append(failed.positions, i), append(failed.requests, r)
		case results[i].Failed:
			failed.add(i, r)
		default:
			decided.add(i, r)
			decided.results = append(decided.results, results[i])
		}
	}
	charged := some && Admits(requests, results)
	if !slices.ContainsFunc(failed.requests, func(r Request) bool { return r.OnError == FailError }) {
		if some && !charged {
			failed.probeOnly()
		}
		failed.take(deadline, results)
		err = failed.err
	}
	if charged && (err != nil || !Admits(requests, results)) {
		decided.undo(deadline, results)
	}
	if err != nil {
		clear(results) // none of them stands
	}
	return err
}

type localShare Fallback

func (f *localShare) Take(deadline time.Time, requests []Request, results []Result) error {
	replicas := int64(max(f.Replicas(), 1))
	local, origins := make([]Request, 0, len(requests)), make([]int, 0, len(requests))
	for i, r := range requests {
		local, origins = append(local, standIn(r, replicas)), append(origins, i)
		if needsPace(&r, replicas) {
			local, origins = append(local, pace(r, replicas)), append(origins, i)
		}
	}
	answers := make([]Result, len(local))
	if err := f.Local.Take(deadline, local, answers); err != nil {
		return err
	}

	for j, answer := range answers {
		r, result := &requests[origins[j]], &results[origins[j]]
		if isPace := j > 0 && origins[j-1] == origins[j]; isPace {
			result.Denied, result.Wait = result.Denied || answer.Denied, max(result.Wait, answer.Wait)
			continue
		}
		*result = answer
		result.Used, result.Fallback = min(answer.Used, MaxTokens/replicas)*replicas, true
		if r.OnError == FailAllow {
			result.Denied, result.Wait = false, 0
		} else if r.OnError == FailDeny && result.Denied {
			result.Used, result.Wait = r.Shape.Capacity, time.Second
		}
	}
	return nil
}

// standIn returns what a request asks of this replica's memory.
func standIn(r Request, replicas int64) Request {
	undoesShared := r.Undoes.At != 0 && !r.Undoes.Fallback
	switch {
	case r.OnError == FailDeny && r.Op != Refund:
		r.Op, r.Cost = Peek, MaxTokens
	case r.OnError != FailLocal, r.Op == Refund && undoesShared:
		// Another limit may have left the bucket overdrawn, or with a queue.
		r.Op, r.Cost, r.Advisory = Peek, 0, true
	case undoesShared:
		r.Undoes = Reading{}
	}
	// A place is as likely to be freed on another replica, which cannot know its name.
	if replicas > 1 && r.Op == Refund {
		r.Place = 0
	}
	// A call that the whole limit could admit still fits a full share, or a small
	// limit would deny everything. The share then takes that much longer to refill.
	share := *r.Shape
	share.Capacity = max(share.Capacity/replicas, min(r.Cost, share.Capacity))
	share.Spent, share.Every = share.Spent/replicas, share.Every*replicas
	r.Shape, r.Undoes.Used = &share, r.Undoes.Used/replicas
	return r
}

// needsPace reports whether a call is larger than a share of its window, so that
// one in each window on every replica would be too many.
func needsPace(r *Request, replicas int64) bool {
	return r.OnError == FailLocal && r.Op == Take && r.Shape.Algorithm > LeakyBucket && r.Shape.Algorithm < Concurrent &&
		r.Cost > r.Shape.Capacity/replicas && r.Cost <= r.Shape.Capacity
}

// pace returns a further request, which spaces such calls out to a share of the rate.
func pace(r Request, replicas int64) Request {
	return Request{
		Key: append(slices.Clip(r.Key), "!pace"...), Cost: r.Cost, Advisory: r.Advisory, Quota: r.Quota,
		Shape: &Shape{Capacity: r.Cost, Price: r.Shape.Price, Period: r.Shape.Period, Gain: r.Shape.Capacity, Every: r.Shape.Period * replicas},
	}
}
