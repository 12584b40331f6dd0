package backend

import (
	"slices"
	"time"
)

// Fallback is a Store that answers by each request's Policy when Shared fails.
//
// Every call tries Shared first, so Shared must fail quickly when it is down. A request that
// even a full bucket would deny is then denied under FailAllow too.
//
// With FailLocal, each replica admits an even share of the limit. If the limit's period is an
// hour or more, and Shared last told this replica that a quarter of it or more was used, that
// is a share of what was left. Shared never learns what a share admitted, so the two can add up
// to more than the limit. A share stays spent from one outage to the next, until it refills.
//
// A Fallback must not be copied after its first use.
type Fallback struct {
	// Shared is the store that all replicas use.
	Shared Store
	// Local holds this replica's share of each limit.
	Local Store
	// Replicas returns how many replicas share a limit, as last seen.
	Replicas func() int
	// Failed is told of each error from Shared.
	Failed func(error)
	// Overflowed, if set, is told of each well-used bucket whose level there is no room to remember.
	Overflowed func()

	seen sightings
}

// Take implements Store.
func (f *Fallback) Take(deadline time.Time, requests []Request, results []Result) error {
	return Split(f.route).Take(deadline, requests, results)
}

// TryTake implements ImmediateStore.
func (f *Fallback) TryTake(requests []Request, results []Result) (decided bool) {
	return Split(f.route).TryTake(requests, results)
}

func (f *Fallback) send(deadline time.Time, requests []Request, results []Result) (await func() error) {
	if slices.ContainsFunc(requests, undoesLocalCharge) {
		return nil
	}
	clear(results)
	awaitShared := send(f.Shared, deadline, requests, results)
	if awaitShared == nil {
		return nil
	}
	return func() error { return (*sharedFirst)(f).conclude(deadline, requests, results, awaitShared()) }
}

func undoesLocalCharge(r Request) bool { return r.Undoes.Fallback }

// route gives the same Fallback as one of two stores. A conversion of the pointer
// allocates nothing, and equal conversions make equal routes.
func (f *Fallback) route(r *Request) Route {
	if r.Undoes.Fallback {
		// A charge made locally is taken back locally, even if Shared has recovered.
		return Route{Store: (*localShare)(f), Local: true}
	}
	return Route{Store: (*sharedFirst)(f)}
}

// sharedFirst is the Store that asks Shared, and turns to the local share if that fails.
type sharedFirst Fallback

func (f *sharedFirst) TryTake(requests []Request, results []Result) (decided bool) {
	clear(results)
	return TryTake(f.Shared, requests, results)
}

func (f *sharedFirst) Take(deadline time.Time, requests []Request, results []Result) error {
	// A store that fails may write no result, and a mark left by an earlier call would
	// then be taken for its own.
	clear(results)
	return f.conclude(deadline, requests, results, f.Shared.Take(deadline, requests, results))
}

// conclude finishes a call for which Shared has returned these results and this error, if any.
func (f *sharedFirst) conclude(deadline time.Time, requests []Request, results []Result, err error) error {
	if err == nil {
		f.noteLevels(requests, results)
		return nil
	}
	f.Failed(err)
	return f.answerByPolicy(deadline, requests, results, err)
}

// noteLevels remembers what Shared has said of long buckets, for an outage to start from.
func (f *sharedFirst) noteLevels(requests []Request, results []Result) {
	for i := range requests {
		r := &requests[i]
		// A refusal may come with the shape of a limit of 0, which cannot measure any usage.
		isRefusal := r.Op == Peek && r.Cost == MaxTokens
		if !r.Shape.isLong() || isRefusal || results[i].Remembered {
			continue
		}
		overflowed := f.seen.note(r, &results[i])
		if overflowed && f.Overflowed != nil {
			f.Overflowed()
		}
	}
}

// answerByPolicy finishes a call for which Shared has returned these results and this error.
func (f *sharedFirst) answerByPolicy(deadline time.Time, requests []Request, results []Result, err error) error {
	decided := part{store: f.Shared}
	failed := part{store: (*localShare)(f)}

	// If the error is about some of the requests, the answers to the others hold.
	partly := slices.ContainsFunc(results, hasFailed) && slices.ContainsFunc(results, wasDecided)
	for i, r := range requests {
		switch {
		case !partly:
			// This part is the whole call, so its Quota groups can stay as they are.
			failed.addUnchanged(i, r)
		case results[i].Failed:
			failed.add(i, r)
		default:
			decided.add(i, r)
			decided.results = append(decided.results, results[i])
		}
	}
	sharedCharged := partly && Admits(requests, results)
	sharedDenied := partly && !sharedCharged

	if !slices.ContainsFunc(failed.requests, wantsError) {
		if sharedDenied {
			failed.probeOnly()
		}
		failed.take(deadline, results)
		err = failed.err
	}
	if sharedCharged && (err != nil || !Admits(requests, results)) {
		decided.undo(deadline, results)
	} else if sharedCharged {
		undoSpentGroups(deadline, []*part{&decided, &failed}, requests, results)
	}
	if err != nil {
		// Whatever Shared charged has been undone, so the error is about every request.
		clear(results)
	}
	return err
}

func wantsError(r Request) bool { return r.OnError == FailError }
