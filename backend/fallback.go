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
	// A charge made locally is taken back locally, even if Shared has recovered.
	if len(requests) == 0 || !requests[0].Undoes.Fallback {
		err := f.Shared.Take(deadline, requests, results)
		if err == nil {
			return nil
		}
		f.Failed(err)
		if slices.ContainsFunc(requests, func(r Request) bool { return r.OnError == FailError }) {
			return err
		}
	}
	return f.takeLocally(deadline, requests, results)
}

func (f *Fallback) takeLocally(deadline time.Time, requests []Request, results []Result) error {
	replicas := int64(max(f.Replicas(), 1))
	local := slices.Clone(requests)
	for i := range local {
		switch r := &local[i]; {
		case r.OnError == FailLocal:
			r.Cost = share(r.Cost, r.Shape.Capacity, replicas)
		case r.OnError == FailDeny && r.Op != Refund:
			r.Op, r.Cost = Peek, MaxTokens
		default:
			r.Op, r.Cost = Peek, 0
		}
	}
	if err := f.Local.Take(deadline, local, results); err != nil {
		return err
	}
	for i := range results {
		results[i].Fallback = true
		if requests[i].OnError == FailDeny && results[i].Denied {
			results[i].Used, results[i].Wait = requests[i].Shape.Capacity, time.Second
		}
	}
	return nil
}

// share divides a limit among replicas by multiplying its price. A call that
// the whole limit could admit still fits a full share, or a small limit would
// deny everything.
func share(cost, capacity, replicas int64) int64 {
	if cost > capacity/replicas {
		return max(cost, capacity)
	}
	return cost * replicas
}
